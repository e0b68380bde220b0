# The web system of Zheng and others, with a tracker spelled out as Zhang and others would.
version: 1
window: 15.7s
services:
  web:
    model:
      processors:
        web: {cores: 1}
        db: {cores: 1}
        disk: {cores: 1}
      tasks:
        web:
          processor: web
          threads: 50
          entries:
            page: {users: 100, think: 1s, demand: 5ms, delay: 50ms, calls: {query: 0.4, read: 0.2}}
        db:
          processor: db
          threads: 1
          entries:
            query: {demand: 10ms}
        disk:
          processor: disk
          threads: 1
          entries:
            read: {demand: 15ms}
    track: [page.think]
    tracker:
      rfac: 0.025
      iterations: 5
      modes:
        trend: {process: ar1, qfac: 0.01, sojourn: 30m}
        chaos: {qfac: 0.1, sojourn: 10m}
        bursty: {qfac: 0.01, set: {web.discipline: fcfs, page.scv: 10}}
