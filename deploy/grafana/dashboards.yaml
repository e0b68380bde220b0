apiVersion: 1
providers:
  - {name: Queuesight, type: file, options: {path: /etc/grafana/dashboards}}
