version: 1
window: 30s
state: null
api: {token: demo}
services:
  shop:
    model:
      processors:
        web: {cores: 1, replicas: 2}
        app: {cores: 2, replicas: 2}
        db: {cores: 2}
      tasks:
        web:
          processor: web
          threads: 32
          entries:
            browse: {rate: 40, demand: 5ms, delay: 5ms, calls: {catalog: 1}}
            checkout: {rate: 12, demand: 5ms, delay: 20ms, calls: {order: 1}}
        app:
          processor: app
          threads: 16
          entries:
            catalog: {demand: 5ms, calls: {query: 1.5}}
            order: {demand: 5ms, calls: {query: 1, write: 1}}
        db:
          processor: db
          threads: 16
          entries:
            query: {demand: 5ms}
            write: {demand: 5ms}
    releases: {db: version}
    objectives: {browse.p95: 400ms, checkout.latency: 200ms}
