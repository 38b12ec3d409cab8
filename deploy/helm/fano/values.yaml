# Build deploy/Dockerfile, and push it where the cluster can pull it.
image:
  repository: fano
  tag: local
  pullPolicy: IfNotPresent
  pullSecrets: []

# The pods, each on a Kubernetes node of its own: 1, or 3 to 9. With `zones`, it is the pods in each zone.
replicas: 3

# Three or more values of `zoneLabel`. Each zone gets its own pods, and the store survives the loss of any one.
# Without zones, it survives the loss of any one pod. Do not change this once there is data: it renames the pods.
zones: []
zoneLabel: topology.kubernetes.io/zone

# The volumes of each pod. Fano does the redundancy, so choose a class of local disks that has none of its own.
disks:
  count: 2
  size: 100Gi
  storageClass: ""

# By default, Fano chooses a code that suits the disks and survives the loss of any two.
code: ""
tolerate: null

# Made at the start, unless they exist.
buckets: []

# Those that are left empty are made at the first install, and kept over upgrades. A tool that renders the chart
# without access to the cluster cannot keep them, so give it `existingSecret`.
keys:
  accessKey: ""
  secretKey: ""
  adminToken: ""
  clusterSecret: ""
  # A Secret with FANO_ACCESS_KEY, FANO_SECRET_KEY, FANO_ADMIN_TOKEN and FANO_CLUSTER_SECRET, in place of the above.
  # It may also have FANO_MASTER_KEYS, for encryption at rest, and FANO_MONITOR_TOKEN.
  existingSecret: ""

# Further settings of `fano serve`, as in `FANO_DEAD_AFTER: 30m`.
env: {}

service:
  type: ClusterIP
  annotations: {}

# Needs the Prometheus operator.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}

resources:
  requests:
    cpu: 500m
    memory: 2Gi

nodeSelector: {}
tolerations: []
podAnnotations: {}
clusterDomain: cluster.local
