# `queuesight export runbook` says what to do about each alert.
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

      # The daemon has already waited for the change to last, so this rule doesn't. A fall is no alert.
      - alert: QueuesightDrift
        expr: queuesight_drift_ratio > 1 and queuesight_drift == 1
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.parameter }} of {{ $labels.service }} is {{ $value | printf "%.2f" }} times its baseline'
          description: '`queuesight explain` and the status page say whether users are hurt, and what rolling back would save.'
          runbook: queuesight export runbook

      - alert: QueuesightUnreliable
        expr: queuesight_model_trusted == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: 'The data contradicts the model of {{ $labels.service }}, so headroom is withheld'
          runbook: queuesight export runbook

      # A service may well have too few requests at night.
      - alert: QueuesightBadData
        expr: queuesight_data_finding{severity="fault", cause!="few_requests"} == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: 'The data behind {{ $labels.signal }} of {{ $labels.service }} has a fault: {{ $labels.cause }}'
          runbook: queuesight export runbook

      - alert: QueuesightModelMismatch
        expr: >-
          quantile_over_time(0.25, queuesight_mpard_ratio[30m]) > 0.25 and queuesight_warming_up == 0
          unless queuesight_model_trusted == 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: 'The model of {{ $labels.service }} keeps missing latency by {{ $value | humanizePercentage }} or more'
          runbook: queuesight export runbook

      - alert: QueuesightLowHeadroom
        expr: queuesight_headroom_ratio < 1.2 and queuesight_warming_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.service }} has room for only {{ $value | printf "%.2f" }} times its load'
          runbook: queuesight export runbook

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
          runbook: queuesight export runbook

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
          runbook: queuesight export runbook

      - alert: QueuesightStale
        expr: queuesight_stale == 1 unless on (instance) queuesight_source_up == 0
        for: 5m
        labels: {severity: info}
        annotations:
          summary: '{{ $labels.service }} has had no usable window lately'
          runbook: queuesight export runbook

      - alert: QueuesightSourceDown
        expr: queuesight_source_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'Queuesight gets no answer from its source {{ $labels.source }}'
          runbook: queuesight export runbook

      - alert: QueuesightNeedsAttention
        expr: queuesight_state_healthy == 0 or queuesight_config_last_reload_successful == 0
        for: 10m
        labels: {severity: info}
        annotations:
          summary: 'Queuesight on {{ $labels.instance }} failed to save its state or to reload its configuration'
          runbook: queuesight export runbook
