"""Run nginx, gunicorn, PostgreSQL and Prometheus under Poisson load, with a daemon that `init` configured.

Each part takes about 25 minutes and two cores. They need Debian's nginx, postgresql, prometheus-postgres-exporter and
prometheus-process-exporter. Each leaves its configuration and windows in `runs/`, which `queuesight replay` takes.
"""

from benchmarks.common import run_parts
from benchmarks.real_tier.faults import faults
from benchmarks.real_tier.load import load

run_parts({"load": load, "faults": faults})
