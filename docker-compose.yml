# A server and 15 nodes to try Fano on: S3 at 127.0.0.1:9000, the admin API and metrics at port 9001,
# Prometheus at 9090, and with `--profile grafana` a dashboard at 3000. It needs no key, and so is
# published on loopback only.

x-secret: &secret
  FANO_CLUSTER_SECRET: ${FANO_CLUSTER_SECRET:-only-for-trying-fano}

# Only the server builds the image, which the nodes then use.
x-node: &node
  image: fano:local
  depends_on: [server]
  environment:
    <<: *secret
    FANO_LISTEN: 0.0.0.0:9010
    FANO_JOIN: http://server:9001

services:
  server:
    image: fano:local
    build:
      context: .
      dockerfile: deploy/Dockerfile
    command: server --anonymous --listen 0.0.0.0:9000 --admin-listen 0.0.0.0:9001 --dead-after 5s
    environment: *secret
    ports:
      - 127.0.0.1:${FANO_PORT:-9000}:9000
      - 127.0.0.1:${FANO_ADMIN_PORT:-9001}:9001
    volumes: ["server:/data"]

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
  node13: {<<: *node, command: "node --advertise node13:9010", volumes: ["node13:/data"]}
  node14: {<<: *node, command: "node --advertise node14:9010", volumes: ["node14:/data"]}
  node15: {<<: *node, command: "node --advertise node15:9010", volumes: ["node15:/data"]}

  prometheus:
    image: ${FANO_PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    user: "65534:65534"
    command: --config.file=/etc/prometheus/prometheus.yml --storage.tsdb.path=/prometheus
    ports: ["127.0.0.1:${FANO_PROMETHEUS_PORT:-9090}:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]
      interval: 5s
      start_period: 1m

  grafana:
    image: grafana/grafana:12.1.1
    profiles: [grafana]
    user: "472"
    depends_on: [prometheus]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fano.json
    ports: ["127.0.0.1:${FANO_GRAFANA_PORT:-3000}:3000"]
    volumes:
      - ./deploy/grafana/datasources.yml:/etc/grafana/provisioning/datasources/fano.yml:ro
      - ./deploy/grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/fano.yml:ro
      - ./deploy/grafana/fano.json:/etc/grafana/dashboards/fano.json:ro
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 5s
      start_period: 1m

volumes:
  prometheus:
  server:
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
  node13:
  node14:
  node15:
