# `queuesight export runbook` says what to do about each alert. The daemon serves it too, at each `runbook_url`;
# `export rules --runbook-url URL` points those at a copy that stays up when the daemon doesn't.
groups:
  - name: queuesight
    rules:
      # The condition, the likeliest cause, and what to do: the status page says the same, in the same order.
      - alert: QueuesightUsersHurt
        expr: max without (condition) (queuesight_condition{condition=~"slow|overloaded|failing"}) == 1
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.service }} is
            {{ with printf "queuesight_condition{service=%q}" $labels.service | query }}{{ first . | label "condition" }}{{ end }}
            {{- with printf "queuesight_suspect_rank{service=%q} == 1" $labels.service | query }},
            most likely because of {{ first . | label "parameter" }}{{ end }}
          description: '`queuesight explain` and the status page say what each cause adds, and what would mend it.'
          runbook: queuesight export runbook
          runbook_url: 'http://{{ $labels.instance }}/runbook#queuesightusershurt'

      # The daemon has already waited for the change to last, so this rule doesn't. A fall is no alert.
      - alert: QueuesightDrift
        expr: queuesight_drift_ratio > 1 and queuesight_drift == 1
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.parameter }} of {{ $labels.service }} is {{ $value | printf "%.2f" }} times its baseline'
          description: '`queuesight explain` and the status page say whether users are hurt, and what rolling back would save.'
          runbook: queuesight export runbook
          runbook_url: 'http://{{ $labels.instance }}/runbook#queuesightdrift'

      - alert: QueuesightUnreliable
        expr: queuesight_model_trusted == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: 'The data contradicts the model of {{ $labels.service }}, so headroom is withheld'
          description: The status page names the contradiction and its remedy. Replicas go by CPU alone meanwhile.
          runbook: queuesight export runbook
          runbook_url: 'http://{{ $labels.instance }}/runbook#queuesightunreliable'

      # A service may well have too few requests at night.
      - alert: QueuesightBadData
        expr: queuesight_data_finding{severity="fault", cause!="few_requests"} == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: 'The data behind {{ $labels.signal }} of {{ $labels.service }} has a fault: {{ $labels.cause }}'
          description: The figures of this service are wrong until it is mended. `queuesight check` gives the remedy.
          runbook: queuesight export runbook
          runbook_url: 'http://{{ $labels.instance }}/runbook#queuesightbaddata'

      - alert: QueuesightModelMismatch
        expr: >-
          quantile_over_time(0.25, queuesight_mpard_ratio[30m]) > 0.25 and queuesight_warming_up == 0
          unless queuesight_model_trusted == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: 'The model of {{ $labels.service }} keeps missing latency by {{ $value | humanizePercentage }} or more'
          description: Check `cores`, `replicas` and `threads` against what is deployed, and don't rely on headroom.
          runbook: queuesight export runbook
          runbook_url: 'http://{{ $labels.instance }}/runbook#queuesightmodelmismatch'

      - alert: QueuesightLowHeadroom
        expr: queuesight_headroom_ratio < 1.2 and queuesight_warming_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.service }} has room for only {{ $value | printf "%.2f" }} times its load'
          description: The status page names the bottleneck, and can try more of it.
          runbook: queuesight export runbook
          runbook_url: 'http://{{ $labels.instance }}/runbook#queuesightlowheadroom'

      - alert: QueuesightPredictedBreach
        expr: >-
          queuesight_predicted_latency_seconds{horizon!="0s"}
          > ignoring (horizon) group_left () queuesight_latency_objective_seconds
          and ignoring (entry, horizon) queuesight_warming_up == 0
          unless ignoring (entry, horizon) queuesight_model_trusted == 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.entry }} of {{ $labels.service }} is set to break its objective in {{ $labels.horizon }}'
          description: Scale to `queuesight_replicas_needed`. The status page gives its reason.
          runbook: queuesight export runbook
          runbook_url: 'http://{{ $labels.instance }}/runbook#queuesightpredictedbreach'

      - alert: QueuesightPredictedTailBreach
        expr: >-
          queuesight_predicted_tail_latency_seconds{horizon!="0s"}
          > ignoring (horizon) group_left () queuesight_tail_latency_objective_seconds
          and ignoring (entry, percentile, horizon) queuesight_warming_up == 0
          unless ignoring (entry, percentile, horizon) queuesight_model_trusted == 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.entry }} of {{ $labels.service }} is set to break its {{ $labels.percentile }} objective in {{ $labels.horizon }}'
          description: Scale to `queuesight_replicas_needed`. The status page gives its reason.
          runbook: queuesight export runbook
          runbook_url: 'http://{{ $labels.instance }}/runbook#queuesightpredictedtailbreach'

      - alert: QueuesightStale
        expr: queuesight_stale == 1 unless on (instance) queuesight_source_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.service }} has had no usable window lately'
          description: Queuesight is blind to this service. `queuesight check` tries each of its signals.
          runbook: queuesight export runbook
          runbook_url: 'http://{{ $labels.instance }}/runbook#queuesightstale'

      - alert: QueuesightSourceDown
        expr: queuesight_source_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'Queuesight gets no answer from its source {{ $labels.source }}'
          description: Queuesight is blind to every service of this source. Its log has the error.
          runbook: queuesight export runbook
          runbook_url: 'http://{{ $labels.instance }}/runbook#queuesightsourcedown'

      - alert: QueuesightNeedsAttention
        expr: queuesight_state_healthy == 0 or queuesight_config_last_reload_successful == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: 'Queuesight on {{ $labels.instance }} failed to save its state or to reload its configuration'
          description: A restart would lose what was learned, or fail. The log has the cause.
          runbook: queuesight export runbook
          runbook_url: 'http://{{ $labels.instance }}/runbook#queuesightneedsattention'

      # It goes by what the target once exported, so the job may have any name.
      - alert: QueuesightDown
        expr: up == 0 and on (job, instance) last_over_time(queuesight_build_info[7d])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'Queuesight on {{ $labels.instance }} is down'
          description: None of its alerts can fire, and an autoscaler that follows it has no figure.
          runbook: queuesight export runbook
          runbook_url: 'http://{{ $labels.instance }}/runbook#queuesightdown'

      - alert: QueuesightAbsent
        expr: absent(queuesight_build_info)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: No Queuesight is being scraped
          description: None of its alerts can fire. See that it runs, and that Prometheus has it as a target.
          runbook: queuesight export runbook
          runbook_url: 'http://localhost:9753/runbook#queuesightabsent'

      # The counter appears with its first failure, which increase() would miss.
      - alert: QueuesightWindowsFailing
        expr: >-
          sum without (outcome) (
            increase(queuesight_windows_total{outcome=~"failed|overrun"}[15m]) > 0
            or queuesight_windows_total{outcome=~"failed|overrun"} unless queuesight_windows_total offset 15m
            and ignoring (outcome) queuesight_windows_total{outcome="tracked"} offset 15m
          ) unless ignoring (cause) queuesight_suspended
        labels: {severity: warning}
        annotations:
          summary: 'Queuesight fails to track some windows of {{ $labels.service }}'
          description: The condition is still judged, but drift and headroom may be late. The log has the cause.
          runbook: queuesight export runbook
          runbook_url: 'http://{{ $labels.instance }}/runbook#queuesightwindowsfailing'

      - alert: QueuesightSuspended
        expr: queuesight_suspended == 1
        labels: {severity: warning}
        annotations:
          summary: 'Tracking of {{ $labels.service }} is suspended: {{ $labels.cause }}'
          description: Only its condition is judged. It is tried again by itself; the status page has the reason.
          runbook: queuesight export runbook
          runbook_url: 'http://{{ $labels.instance }}/runbook#queuesightsuspended'

      # Narrow the first selector to the tiers that an autoscaler follows. The last line leaves out services that are gone.
      - alert: QueuesightReplicasAbsent
        expr: >-
          group by (instance, service, processor) (last_over_time(queuesight_replicas_needed{horizon="0s"}[1d]))
          unless on (service, processor) queuesight_replicas_needed
          and on (service) queuesight_stale
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: 'The replicas that {{ $labels.processor }} of {{ $labels.service }} needs are no longer given'
          description: An autoscaler that follows them now only grows, by its CPU trigger.
          runbook: queuesight export runbook
          runbook_url: 'http://{{ $labels.instance }}/runbook#queuesightreplicasabsent'
