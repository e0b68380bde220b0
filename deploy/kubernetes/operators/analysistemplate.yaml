# For Argo Rollouts, as a step after the canary has its traffic. The service needs `releases` in Queuesight's configuration.
# It fails a canary that surely costs 5% more CPU a request, and passes one that surely costs under 20% more.
# With neither, or with no figure, the analysis is inconclusive, and the rollout pauses.
apiVersion: argoproj.io/v1alpha1
kind: AnalysisTemplate
metadata:
  name: request-cost
spec:
  args:
    - name: service
  metrics:
    - name: not-dearer
      initialDelay: 15m  # the first five minutes of a version are left out, as it runs cold
      successCondition: len(result) == 1 && result[0] == 0
      failureCondition: len(result) == 1 && result[0] == 1
      provider:
        prometheus:
          address: http://prometheus-operated.monitoring.svc:9090
          query: >-
            group(queuesight_canary_cost_low_ratio{service="{{args.service}}"} > 1.05)
            or 0 * (max(queuesight_canary_cost_high_ratio{service="{{args.service}}"}) < 1.2)
