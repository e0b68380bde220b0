global: {scrape_interval: 5s, evaluation_interval: 15s}
rule_files: [rules.yaml]
scrape_configs:
  - job_name: queuesight
    honor_labels: true
    static_configs: [{targets: ["queuesight:9753", "demo:9753"]}]
  - job_name: prometheus
    static_configs: [{targets: ["localhost:9090"]}]
