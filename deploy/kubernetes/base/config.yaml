version: 1
window: 60s
sources:
  prom: {type: prometheus, url: "http://prometheus-operated.monitoring.svc:9090"}
services:
  apps:
    each: [namespace, job]
    model:
      processors:
        pod: {cores: 1}
      tasks:
        pod:
          processor: pod
          entries:
            api: {rate: 10, demand: 10ms}
    signals:
      api.rate: sum by (namespace, job) (rate(http_request_duration_seconds_count[$window]))
      api.latency: sum by (namespace, job) (rate(http_request_duration_seconds_sum[$window])) / sum by (namespace, job) (rate(http_request_duration_seconds_count[$window]))
      pod.busy: sum by (namespace, job) (rate(process_cpu_seconds_total[$window])) and on (namespace, job) http_request_duration_seconds_count
      pod.replicas: count by (namespace, job) (up == 1) and on (namespace, job) http_request_duration_seconds_count
