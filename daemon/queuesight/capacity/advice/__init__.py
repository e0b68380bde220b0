"""Sizes for a team that keeps its own autoscaler: what would have served the history well."""
