# For deploy/compose.yml: four servers on an etcd catalog.
global:
  scrape_interval: 10s
  evaluation_interval: 10s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: fano-server
    static_configs:
      - targets: ["gateway1:9001", "gateway2:9001", "repair1:9001", "repair2:9001"]

  # Both gateways name every node. Within one job, targets with equal labels are scraped once.
  # Prometheus 2.42 does not default to Bearer here.
  - job_name: fano-node
    http_sd_configs:
      - url: http://gateway1:9001/api/v1/targets
        refresh_interval: 10s
        authorization: {type: Bearer, credentials_file: /dev/shm/admin-token}
      - url: http://gateway2:9001/api/v1/targets
        refresh_interval: 10s
        authorization: {type: Bearer, credentials_file: /dev/shm/admin-token}
    # The last list of a gateway that is down stays in use, and names a replaced disk by its old id.
    relabel_configs:
      - {action: labeldrop, regex: node}

  - job_name: fano-etcd
    static_configs:
      - targets: ["etcd1:2379", "etcd2:2379", "etcd3:2379"]
