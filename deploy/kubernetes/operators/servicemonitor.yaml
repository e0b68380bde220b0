apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: queuesight
  labels:
    release: kube-prometheus-stack  # its Prometheus takes only those with the name of its Helm release here
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: queuesight}
  endpoints:
    - port: http
      interval: 30s
      honorLabels: true  # or the operator's own `service` and `namespace` replace the tracked service's
