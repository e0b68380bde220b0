"""The shipped manifests, and a real autoscaler that follows the gauge: python -m benchmarks.kubernetes"""
