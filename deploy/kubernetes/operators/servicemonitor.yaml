apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: queuesight
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: queuesight}
  endpoints:
    - port: http
      interval: 30s
      honorLabels: true  # or the operator's own `service` and `namespace` replace the tracked service's
