apiVersion: 1
providers:
  - name: Fano
    type: file
    options: {path: /etc/grafana/dashboards}
