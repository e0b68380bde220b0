"""What the daemon serves: gauges, a JSON API and a status page."""
