# Three etcd members, two gateways, two repair daemons and 12 nodes: S3 goes on when any one is lost.
# Set the four secrets below, then: docker compose -p fano -f deploy/compose.yml up -d

x-secret: &secret
  FANO_CLUSTER_SECRET: ${FANO_CLUSTER_SECRET:?set FANO_CLUSTER_SECRET to a long random string}

x-token: &token
  FANO_ADMIN_TOKEN: ${FANO_ADMIN_TOKEN:?set FANO_ADMIN_TOKEN to a long random string}

# It asks for no password, and so is not published.
x-etcd: &etcd
  image: ${FANO_ETCD_IMAGE:-quay.io/coreos/etcd:v3.6.16}
  restart: unless-stopped
  # A new volume takes the owner of the folder it covers, and this user owns only /home/nonroot.
  user: "65532:65532"
  environment:
    ETCD_DATA_DIR: /home/nonroot/etcd
    ETCD_LISTEN_CLIENT_URLS: http://0.0.0.0:2379
    ETCD_LISTEN_PEER_URLS: http://0.0.0.0:2380
    ETCD_INITIAL_CLUSTER: etcd1=http://etcd1:2380,etcd2=http://etcd2:2380,etcd3=http://etcd3:2380
    ETCD_QUOTA_BACKEND_BYTES: "8589934592" # 8 GiB, the most that etcd advises
  healthcheck:
    test: [CMD, etcdctl, endpoint, health]
    interval: 5s
    start_period: 1m

# Only gateway1 builds the image and waits for etcd. The rest of Fano starts after it.
x-fano: &fano
  image: fano:local
  restart: unless-stopped
  depends_on: [gateway1]

x-server: &server
  <<: *fano
  environment:
    <<: [*secret, *token]
    FANO_ACCESS_KEY: ${FANO_ACCESS_KEY:?set FANO_ACCESS_KEY to the access key for S3 clients}
    FANO_SECRET_KEY: ${FANO_SECRET_KEY:?set FANO_SECRET_KEY to the secret key for S3 clients}
    # These two are passed on if they are set.
    FANO_MASTER_KEYS:
    FANO_MONITOR_TOKEN:
    FANO_CATALOG: etcd://etcd1:2379,etcd2:2379,etcd3:2379
    FANO_ADMIN_LISTEN: 0.0.0.0:9001
    FANO_DEAD_AFTER: ${FANO_DEAD_AFTER:-10m}
    FANO_GC_GRACE: ${FANO_GC_GRACE:-1h}

x-node: &node
  <<: *fano
  environment:
    <<: *secret
    FANO_LISTEN: 0.0.0.0:9010
    FANO_JOIN: http://gateway1:9001,http://gateway2:9001,http://repair1:9001,http://repair2:9001

services:
  etcd1:
    <<: *etcd
    command: >-
      etcd --name etcd1
      --advertise-client-urls http://etcd1:2379 --initial-advertise-peer-urls http://etcd1:2380
    volumes: ["etcd1:/home/nonroot"]
  etcd2:
    <<: *etcd
    command: >-
      etcd --name etcd2
      --advertise-client-urls http://etcd2:2379 --initial-advertise-peer-urls http://etcd2:2380
    volumes: ["etcd2:/home/nonroot"]
  etcd3:
    <<: *etcd
    command: >-
      etcd --name etcd3
      --advertise-client-urls http://etcd3:2379 --initial-advertise-peer-urls http://etcd3:2380
    volumes: ["etcd3:/home/nonroot"]

  gateway1:
    <<: *server
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    depends_on:
      etcd1: {condition: service_healthy}
      etcd2: {condition: service_healthy}
      etcd3: {condition: service_healthy}
    command: server --roles gateway --listen 0.0.0.0:9000 --advertise gateway1:9001
    ports:
      - ${FANO_BIND:-127.0.0.1}:${FANO_PORT_1:-9000}:9000
      - ${FANO_BIND:-127.0.0.1}:${FANO_ADMIN_PORT_1:-9001}:9001
  gateway2:
    <<: *server
    command: server --roles gateway --listen 0.0.0.0:9000 --advertise gateway2:9001
    ports:
      - ${FANO_BIND:-127.0.0.1}:${FANO_PORT_2:-9002}:9000
      - ${FANO_BIND:-127.0.0.1}:${FANO_ADMIN_PORT_2:-9003}:9001

  repair1: {<<: *server, command: "server --roles repair --advertise repair1:9001"}
  repair2: {<<: *server, command: "server --roles repair --advertise repair2:9001"}

  node1: {<<: *node, command: "node --advertise node1:9010", volumes: ["node1:/data"]}
  node2: {<<: *node, command: "node --advertise node2:9010", volumes: ["node2:/data"]}
  node3: {<<: *node, command: "node --advertise node3:9010", volumes: ["node3:/data"]}
  node4: {<<: *node, command: "node --advertise node4:9010", volumes: ["node4:/data"]}
  node5: {<<: *node, command: "node --advertise node5:9010", volumes: ["node5:/data"]}
  node6: {<<: *node, command: "node --advertise node6:9010", volumes: ["node6:/data"]}
  node7: {<<: *node, command: "node --advertise node7:9010", volumes: ["node7:/data"]}
  node8: {<<: *node, command: "node --advertise node8:9010", volumes: ["node8:/data"]}
  node9: {<<: *node, command: "node --advertise node9:9010", volumes: ["node9:/data"]}
  node10: {<<: *node, command: "node --advertise node10:9010", volumes: ["node10:/data"]}
  node11: {<<: *node, command: "node --advertise node11:9010", volumes: ["node11:/data"]}
  node12: {<<: *node, command: "node --advertise node12:9010", volumes: ["node12:/data"]}

  prometheus:
    image: ${FANO_PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    restart: unless-stopped
    user: "65534:65534"
    environment: *token
    # Prometheus reads a token from a file, but not from a variable.
    entrypoint:
      - sh
      - -c
      - >-
        printf %s "$$FANO_ADMIN_TOKEN" >/dev/shm/admin-token &&
        exec prometheus --config.file=/etc/prometheus/prometheus-etcd.yml --storage.tsdb.path=/prometheus
    # It asks for no password, and so stays on loopback whatever FANO_BIND is.
    ports: ["127.0.0.1:${FANO_PROMETHEUS_PORT:-9090}:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]
      interval: 5s
      start_period: 1m

volumes:
  etcd1:
  etcd2:
  etcd3:
  node1:
  node2:
  node3:
  node4:
  node5:
  node6:
  node7:
  node8:
  node9:
  node10:
  node11:
  node12:
  prometheus:
