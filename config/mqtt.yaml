# A third party's API, known only by the requests that we publish to queuesight/payments:
#   {"time": 1767225601.2, "entry": "charge", "latency": 0.31}
version: 1
window: 60s
sources:
  bus: {type: mqtt, url: "mqtt://localhost:1883", client_id: queuesight}
services:
  payments:
    model:
      processors:
        gateway: {cores: 1, discipline: fcfs}
      tasks:
        gateway:
          processor: gateway
          entries:
            charge: {rate: 2, demand: 200ms}
            refund: {rate: 0.2, demand: 200ms}
    recalibration: {method: max-likelihood}
