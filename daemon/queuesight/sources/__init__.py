"""Where windows come from: Prometheus, MQTT and files."""
