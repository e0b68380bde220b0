# Replace these services with what `queuesight init` prints for yours.
version: 1
sources:
  prom: {type: prometheus, url: "http://prometheus:9090"}
  bus: {type: mqtt, url: "mqtt://mosquitto:1883", client_id: queuesight}
services:
  prometheus:  # its own web server, so that there is something real to watch
    source: prom
    model:
      processors:
        server: {cores: 2}
      tasks:
        server:
          processor: server
          entries:
            api: {rate: 1, demand: 2ms}
    signals:
      api.rate: sum(rate(prometheus_http_request_duration_seconds_count[$window]))
      api.latency: sum(rate(prometheus_http_request_duration_seconds_sum[$window])) / sum(rate(prometheus_http_request_duration_seconds_count[$window]))
      server.busy: sum(rate(process_cpu_seconds_total{job="prometheus"}[$window]))
  gateway:  # fed by whatever is published to queuesight/gateway
    source: bus
    model:
      processors:
        gateway: {cores: 1}
      tasks:
        gateway:
          processor: gateway
          entries:
            api: {rate: 10, demand: 10ms}
