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
        # The gauge is absent while the daemon is down, warming up or stale. This makes that an error and not zero.
        # With no `fallback` the Deployment then doesn't shrink, and only the trigger below can grow it.
        ignoreNullValues: "false"
    # A floor: the larger of the two sizes wins. Set it to 85% of the cores that a pod can use, which is above any
    # target that Queuesight learns.
    - type: cpu
      metricType: AverageValue
      metadata:
        value: 850m
