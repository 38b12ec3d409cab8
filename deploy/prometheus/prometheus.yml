# For docker-compose.yml: one anonymous server, which names its nodes.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: fano-server
    static_configs:
      - targets: ["server:9001"]

  - job_name: fano-node
    http_sd_configs:
      - url: http://server:9001/api/v1/targets
        refresh_interval: 5s
