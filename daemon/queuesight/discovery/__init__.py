"""`init`: from the metrics in a Prometheus to a configuration."""
