"""Measurements of accuracy, speed and memory. `docs/benchmarks.md` holds the results."""

import logging
import os

# As the command does, and before numpy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
logging.getLogger("paho").setLevel(logging.CRITICAL)  # a publisher reports each of its own disconnections
