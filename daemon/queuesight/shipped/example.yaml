# A web tier and its database, read from Prometheus. `queuesight init` writes one like this for you.
version: 1
window: 60s  # at least four scrape intervals
sources:
  prom: {type: prometheus, url: "http://localhost:9090"}
services:
  shop:
    model:
      processors:
        web: {cores: 2, replicas: 3}
        db: {cores: 4}
      tasks:
        web:
          processor: web
          threads: 50
          entries:
            browse: {rate: 100, demand: 5ms, delay: 20ms, calls: {query: 0.4}}
        db:
          processor: db
          threads: 10
          entries:
            query: {demand: 10ms}
    signals:
      browse.rate: sum(rate(http_request_duration_seconds_count{job="web"}[$window]))
      browse.latency: >-
        sum(rate(http_request_duration_seconds_sum{job="web"}[$window]))
        / sum(rate(http_request_duration_seconds_count{job="web"}[$window]))
      web.busy: sum(rate(process_cpu_seconds_total{job="web"}[$window]))
      web.replicas: count(up{job="web"} == 1)
      db.busy: sum(rate(process_cpu_seconds_total{job="db"}[$window]))
    releases: {web: version}  # the label of its requests that has the version
    objectives: {browse.latency: 250ms}
