# docker compose -f deploy/compose/compose.yaml up --build
# Grafana is then on port 3000, Prometheus on 9090, the daemon on 9753, and the simulated shop on 9754.
name: queuesight
services:
  queuesight:
    build: ../..
    environment: {QUEUESIGHT_STATE: /var/lib/queuesight}
    read_only: true
    tmpfs: [/tmp]
    restart: unless-stopped
    ports: ["127.0.0.1:9753:9753"]
    volumes:
      - ./queuesight.yaml:/etc/queuesight/config.yaml:ro
      - state:/var/lib/queuesight
    depends_on: [prometheus, mosquitto]

  demo:
    build: ../..
    command: [demo, --listen, "0.0.0.0:9753", --speed, "6"]
    ports: ["127.0.0.1:9754:9753"]

  prometheus:
    image: prom/prometheus:v2.53.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../../daemon/queuesight/shipped/rules.yaml:/etc/prometheus/rules.yaml:ro

  mosquitto:
    image: eclipse-mosquitto:2
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro

  grafana:
    image: grafana/grafana:11.2.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/queuesight.json
    volumes:
      - ../grafana/datasources.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ../grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/queuesight.yaml:ro
      - ../../daemon/queuesight/shipped/dashboard.json:/etc/grafana/dashboards/queuesight.json:ro

volumes:
  state:
