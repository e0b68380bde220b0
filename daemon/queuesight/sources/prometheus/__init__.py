"""Windows from Prometheus and its relatives."""
