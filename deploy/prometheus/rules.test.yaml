# promtool test rules deploy/prometheus/rules.test.yaml
rule_files: [../../daemon/queuesight/shipped/rules.yaml]
tests:
  - name: hurt users alert once, with the cause, while the condition goes from slow to overloaded
    interval: 1m
    input_series:
      - {series: 'queuesight_condition{service="shop",condition="slow"}', values: '1 1 stale'}
      - {series: 'queuesight_condition{service="shop",condition="overloaded"}', values: '_ _ 1 1 1'}
      - {series: 'queuesight_condition{service="calm",condition="healthy"}', values: '1x4'}
      - {series: 'queuesight_suspect_rank{service="shop",parameter="browse.rate"}', values: '2x4'}
      - {series: 'queuesight_suspect_rank{service="shop",parameter="query.demand"}', values: '1x4'}
    alert_rule_test:
      - {eval_time: 2m, alertname: QueuesightUsersHurt, exp_alerts: []}
      - eval_time: 3m
        alertname: QueuesightUsersHurt
        exp_alerts:
          - exp_labels: {severity: warning, service: shop}
            exp_annotations:
              summary: shop is overloaded, most likely because of query.demand
              description: '`queuesight explain` and the status page say what each cause adds, and what would mend it.'
              runbook: queuesight export runbook
              runbook_url: http:///runbook#queuesightusershurt

  - name: a rise alerts once the daemon calls it drift, and a fall never
    interval: 1m
    input_series:
      - {series: 'queuesight_drift{service="shop",parameter="query.demand"}', values: '0 0 1 1'}
      - {series: 'queuesight_drift_ratio{service="shop",parameter="query.demand"}', values: '1 1.3 1.31 1.31'}
      - {series: 'queuesight_drift{service="shop",parameter="page.demand"}', values: '1x3'}
      - {series: 'queuesight_drift_ratio{service="shop",parameter="page.demand"}', values: '0.5x3'}
    alert_rule_test:
      - {eval_time: 1m, alertname: QueuesightDrift, exp_alerts: []}
      - eval_time: 2m
        alertname: QueuesightDrift
        exp_alerts:
          - exp_labels: {severity: warning, service: shop, parameter: query.demand}
            exp_annotations:
              summary: query.demand of shop is 1.31 times its baseline
              description: '`queuesight explain` and the status page say whether users are hurt, and what rolling back would save.'
              runbook: queuesight export runbook
              runbook_url: http:///runbook#queuesightdrift

  - name: only a lasting gap is a mismatch
    interval: 1m
    input_series:
      - {series: 'queuesight_mpard_ratio{service="shop"}', values: '0.05x9 0.9x3 0.05x9 0.4x66'}
      - {series: 'queuesight_warming_up{service="shop"}', values: '0x90'}
    alert_rule_test:
      - {eval_time: 30m, alertname: QueuesightModelMismatch, exp_alerts: []}
      - eval_time: 80m
        alertname: QueuesightModelMismatch
        exp_alerts:
          - exp_labels: {severity: warning, service: shop}
            exp_annotations:
              summary: The model of shop keeps missing latency by 40% or more
              runbook: queuesight export runbook
              description: "Check `cores`, `replicas` and `threads` against what is deployed, and don't rely on headroom."
              runbook_url: http:///runbook#queuesightmodelmismatch

  - name: an unreliable model alerts, in place of a mismatch and of its forecasts
    interval: 1m
    input_series:
      - {series: 'queuesight_model_trusted{service="shop"}', values: '1x9 0x80'}
      - {series: 'queuesight_mpard_ratio{service="shop"}', values: '0.9x90'}
      - {series: 'queuesight_warming_up{service="shop"}', values: '0x90'}
      - {series: 'queuesight_predicted_latency_seconds{service="shop",entry="browse",horizon="10m"}', values: '0.4x90'}
      - {series: 'queuesight_latency_objective_seconds{service="shop",entry="browse"}', values: '0.25x90'}
    alert_rule_test:
      - {eval_time: 20m, alertname: QueuesightUnreliable, exp_alerts: []}
      - {eval_time: 60m, alertname: QueuesightModelMismatch, exp_alerts: []}
      - {eval_time: 60m, alertname: QueuesightPredictedBreach, exp_alerts: []}
      - eval_time: 60m
        alertname: QueuesightUnreliable
        exp_alerts:
          - exp_labels: {severity: warning, service: shop}
            exp_annotations:
              summary: The data contradicts the model of shop, so headroom is withheld
              runbook: queuesight export runbook
              description: "The status page names the contradiction and its remedy. Replicas go by CPU alone meanwhile."
              runbook_url: http:///runbook#queuesightunreliable

  - name: low headroom alerts, but not during warm-up
    interval: 1m
    input_series:
      - {series: 'queuesight_headroom_ratio{service="shop"}', values: '2x4 1.1x20'}
      - {series: 'queuesight_warming_up{service="shop"}', values: '0x90'}
      - {series: 'queuesight_headroom_ratio{service="new"}', values: '0.5x25'}
      - {series: 'queuesight_warming_up{service="new"}', values: '1x90'}
    alert_rule_test:
      - {eval_time: 10m, alertname: QueuesightLowHeadroom, exp_alerts: []}
      - eval_time: 20m
        alertname: QueuesightLowHeadroom
        exp_alerts:
          - exp_labels: {severity: warning, service: shop}
            exp_annotations:
              summary: shop has room for only 1.10 times its load
              runbook: queuesight export runbook
              description: "The status page names the bottleneck, and can try more of it."
              runbook_url: http:///runbook#queuesightlowheadroom

  - name: a forecast past the objective alerts
    interval: 1m
    input_series:
      - {series: 'queuesight_predicted_latency_seconds{service="shop",entry="browse",horizon="10m"}', values: '0.1x4 0.4x10'}
      - {series: 'queuesight_predicted_latency_seconds{service="shop",entry="browse",horizon="0s"}', values: '0.3x15'}
      - {series: 'queuesight_latency_objective_seconds{service="shop",entry="browse"}', values: '0.25x15'}
      - {series: 'queuesight_warming_up{service="shop"}', values: '0x90'}
    alert_rule_test:
      - {eval_time: 4m, alertname: QueuesightPredictedBreach, exp_alerts: []}
      - eval_time: 10m
        alertname: QueuesightPredictedBreach
        exp_alerts:
          - exp_labels: {severity: warning, service: shop, entry: browse, horizon: 10m}
            exp_annotations:
              summary: browse of shop is set to break its objective in 10m
              runbook: queuesight export runbook
              description: "Scale to `queuesight_replicas_needed`. The status page gives its reason."
              runbook_url: http:///runbook#queuesightpredictedbreach

  - name: a forecast past a percentile's objective alerts
    interval: 1m
    input_series:
      - {series: 'queuesight_predicted_tail_latency_seconds{service="shop",entry="browse",percentile="p95",horizon="10m"}', values: '0.1x4 0.4x10'}
      - {series: 'queuesight_predicted_tail_latency_seconds{service="shop",entry="browse",percentile="p99",horizon="10m"}', values: '0.9x15'}
      - {series: 'queuesight_tail_latency_objective_seconds{service="shop",entry="browse",percentile="p95"}', values: '0.25x15'}
      - {series: 'queuesight_warming_up{service="shop"}', values: '0x90'}
    alert_rule_test:
      - {eval_time: 4m, alertname: QueuesightPredictedTailBreach, exp_alerts: []}
      - eval_time: 10m
        alertname: QueuesightPredictedTailBreach
        exp_alerts:
          - exp_labels: {severity: warning, service: shop, entry: browse, percentile: p95, horizon: 10m}
            exp_annotations:
              summary: browse of shop is set to break its p95 objective in 10m
              runbook: queuesight export runbook
              description: "Scale to `queuesight_replicas_needed`. The status page gives its reason."
              runbook_url: http:///runbook#queuesightpredictedtailbreach

  - name: a source that is down alerts in place of each stale service
    interval: 1m
    input_series:
      - {series: 'queuesight_stale{service="shop",instance="a"}', values: '1x30'}
      - {series: 'queuesight_source_up{source="prom",instance="a"}', values: '1x9 0x20'}
    alert_rule_test:
      - {eval_time: 8m, alertname: QueuesightSourceDown, exp_alerts: []}
      - eval_time: 8m
        alertname: QueuesightStale
        exp_alerts:
          - exp_labels: {severity: warning, service: shop, instance: a}
            exp_annotations:
              summary: shop has had no usable window lately
              runbook: queuesight export runbook
              description: "Queuesight is blind to this service. `queuesight check` tries each of its signals."
              runbook_url: http://a/runbook#queuesightstale
      - {eval_time: 20m, alertname: QueuesightStale, exp_alerts: []}
      - eval_time: 20m
        alertname: QueuesightSourceDown
        exp_alerts:
          - exp_labels: {severity: warning, source: prom, instance: a}
            exp_annotations:
              summary: Queuesight gets no answer from its source prom
              runbook: queuesight export runbook
              description: "Queuesight is blind to every service of this source. Its log has the error."
              runbook_url: http://a/runbook#queuesightsourcedown

  - name: a failed reload asks for attention
    interval: 1m
    input_series:
      - {series: 'queuesight_state_healthy{instance="a"}', values: '1x20'}
      - {series: 'queuesight_config_last_reload_successful{instance="a"}', values: '1x4 0x15'}
    alert_rule_test:
      - {eval_time: 10m, alertname: QueuesightNeedsAttention, exp_alerts: []}
      - eval_time: 18m
        alertname: QueuesightNeedsAttention
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: Queuesight on a failed to save its state or to reload its configuration
              runbook: queuesight export runbook
              description: "A restart would lose what was learned, or fail. The log has the cause."
              runbook_url: http://a/runbook#queuesightneedsattention

  - name: a fault in the data alerts, and a quiet night doesn't
    interval: 1m
    input_series:
      - {series: 'queuesight_data_finding{service="shop", signal="api.rate", cause="resets", severity="fault"}', values: '1x40'}
      - {series: 'queuesight_data_finding{service="blog", signal="api.rate", cause="few_requests", severity="fault"}', values: '1x40'}
    alert_rule_test:
      - {eval_time: 20m, alertname: QueuesightBadData, exp_alerts: []}
      - eval_time: 35m
        alertname: QueuesightBadData
        exp_alerts:
          - exp_labels: {severity: warning, service: shop, signal: api.rate, cause: resets}
            exp_annotations:
              summary: 'The data behind api.rate of shop has a fault: resets'
              runbook: queuesight export runbook
              description: "The figures of this service are wrong until it is mended. `queuesight check` gives the remedy."
              runbook_url: http:///runbook#queuesightbaddata

  - name: a daemon that is down alerts, and another target doesn't
    interval: 1m
    input_series:
      - {series: 'queuesight_build_info{job="q",instance="a"}', values: '1x4 stale'}
      - {series: 'up{job="q",instance="a"}', values: '1x4 0x200'}
      - {series: 'up{job="web",instance="b"}', values: '0x200'}
    alert_rule_test:
      - {eval_time: 8m, alertname: QueuesightDown, exp_alerts: []}
      - eval_time: 3h
        alertname: QueuesightDown
        exp_alerts:
          - exp_labels: {severity: warning, job: q, instance: a}
            exp_annotations:
              summary: 'Queuesight on a is down'
              runbook: queuesight export runbook
              description: "None of its alerts can fire, and an autoscaler that follows it has no figure."
              runbook_url: http://a/runbook#queuesightdown

  - name: a daemon that nobody scrapes alerts
    interval: 1m
    input_series:
      - {series: 'queuesight_build_info{instance="a"}', values: '1x4 stale'}
    alert_rule_test:
      - {eval_time: 15m, alertname: QueuesightAbsent, exp_alerts: []}
      - eval_time: 21m
        alertname: QueuesightAbsent
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: 'No Queuesight is being scraped'
              runbook: queuesight export runbook
              description: "None of its alerts can fire. See that it runs, and that Prometheus has it as a target."
              runbook_url: http://localhost:9753/runbook#queuesightabsent

  - name: the first failed window alerts, for a while
    interval: 1m
    input_series:
      - {series: 'queuesight_windows_total{service="shop",instance="a",outcome="tracked"}', values: '0+2x60'}
      - {series: 'queuesight_windows_total{service="shop",instance="a",outcome="failed"}', values: '_x20 1x40'}
    alert_rule_test:
      - {eval_time: 19m, alertname: QueuesightWindowsFailing, exp_alerts: []}
      - {eval_time: 40m, alertname: QueuesightWindowsFailing, exp_alerts: []}
      - eval_time: 21m
        alertname: QueuesightWindowsFailing
        exp_alerts:
          - exp_labels: {severity: warning, service: shop, instance: a}
            exp_annotations:
              summary: 'Queuesight fails to track some windows of shop'
              runbook: queuesight export runbook
              description: "The condition is still judged, but drift and headroom may be late. The log has the cause."
              runbook_url: http://a/runbook#queuesightwindowsfailing

  - name: a suspended service alerts
    interval: 1m
    input_series:
      - {series: 'queuesight_suspended{service="shop",instance="a",cause="overrun"}', values: '_x3 1x5'}
    alert_rule_test:
      - {eval_time: 2m, alertname: QueuesightSuspended, exp_alerts: []}
      - eval_time: 5m
        alertname: QueuesightSuspended
        exp_alerts:
          - exp_labels: {severity: warning, service: shop, instance: a, cause: overrun}
            exp_annotations:
              summary: 'Tracking of shop is suspended: overrun'
              runbook: queuesight export runbook
              description: "Only its condition is judged. It is tried again by itself; the status page has the reason."
              runbook_url: http://a/runbook#queuesightsuspended

  - name: replicas that are no longer given alert, unless the service has been removed
    interval: 1m
    input_series:
      - {series: 'queuesight_replicas_needed{service="shop",instance="a",processor="web",horizon="0s"}', values: '4x4 stale'}
      - {series: 'queuesight_stale{service="shop",instance="a"}', values: '0x4 1x30'}
      - {series: 'queuesight_replicas_needed{service="old",instance="a",processor="web",horizon="0s"}', values: '4x4 stale'}
    alert_rule_test:
      - {eval_time: 10m, alertname: QueuesightReplicasAbsent, exp_alerts: []}
      - eval_time: 20m
        alertname: QueuesightReplicasAbsent
        exp_alerts:
          - exp_labels: {severity: warning, service: shop, instance: a, processor: web}
            exp_annotations:
              summary: 'The replicas that web of shop needs are no longer given'
              runbook: queuesight export runbook
              description: "An autoscaler that follows them now only grows, by its CPU trigger."
              runbook_url: http://a/runbook#queuesightreplicasabsent
