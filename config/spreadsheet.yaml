# For a file whose columns have names of their own: queuesight replay config/spreadsheet.yaml export.csv
version: 1
window: 60s
services:
  api:
    model:
      processors:
        pod: {cores: 0.5}
      tasks:
        server:
          processor: pod
          entries:
            api: {rate: 10, demand: 10ms}
    signals:
      api.rate: {column: Requests}
      api.latency: {column: Mean response time, scale: 0.001}
      pod.utilization: {column: CPU, scale: 0.01}
