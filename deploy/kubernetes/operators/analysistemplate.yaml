# For Argo Rollouts, as a step after the canary has its traffic. The service needs `releases` in Queuesight's
# configuration. It looks five times, from the 10th minute to the 30th, and fails a canary as soon as that is called
# dearer, fails more requests, or surely costs 5% more CPU a request. It passes one that was never failed, and was
# surely under 20% dearer at least once. With neither, the analysis is inconclusive, and the rollout pauses.
apiVersion: argoproj.io/v1alpha1
kind: AnalysisTemplate
metadata:
  name: request-cost
spec:
  args:
    - name: service
    - name: processor  # the tier that is being rolled out, as a regular expression
      value: .+
  metrics:
    - name: not-dearer
      initialDelay: 10m  # the first five minutes of a version are left out, as it runs cold
      interval: 5m
      count: 5
      failureLimit: 0
      inconclusiveLimit: 4
      successCondition: len(result) == 1 && result[0] == 0
      failureCondition: len(result) == 1 && result[0] == 1
      provider:
        prometheus:
          address: http://prometheus-operated.monitoring.svc:9090
          query: >-
            group(
              queuesight_canary_verdict{service="{{args.service}}", processor=~"{{args.processor}}", verdict="dearer"} == 1
              or queuesight_canary_cost_low_ratio{service="{{args.service}}", processor=~"{{args.processor}}"} > 1.05
            )
            or 0 * (max(queuesight_canary_cost_high_ratio{service="{{args.service}}", processor=~"{{args.processor}}"}) < 1.2)
