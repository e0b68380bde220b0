"""Headroom on real servers, as their load is ramped to the limit: python -m benchmarks.ramps [PART...]"""
