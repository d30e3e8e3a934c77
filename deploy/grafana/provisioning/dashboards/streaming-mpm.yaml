apiVersion: 1

providers:
  - name: streaming-mpm
    type: file
    options:
      path: /etc/grafana/dashboards
