apiVersion: 1
providers:
  - {name: cellwatch, type: file, options: {path: /etc/grafana/dashboards}}
