apiVersion: v1
kind: Service
metadata:
  name: queuesight
  labels: {app.kubernetes.io/name: queuesight}
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: queuesight}
  ports:
    - {name: http, port: 9753, targetPort: http}
