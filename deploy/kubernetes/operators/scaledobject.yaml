# KEDA scales the Deployment `web` to the replicas that the load of now, or of ten minutes on, needs.
# Kubernetes ignores a wanted size within 10% of the present one, so from ten replicas on it may stay one short.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: web
spec:
  scaleTargetRef: {name: web}
  minReplicaCount: 2
  maxReplicaCount: 30
  triggers:
    - type: prometheus
      metricType: AverageValue
      metadata:
        serverAddress: http://prometheus-operated.monitoring.svc:9090
        query: max(queuesight_replicas_needed{service="apps/shop/web", processor="pod"})
        threshold: "1"
        # The gauge is withheld while the model is warming up, stale or unreliable. This makes that an error and not
        # zero, and with no `fallback` the Deployment then keeps its size.
        ignoreNullValues: "false"
