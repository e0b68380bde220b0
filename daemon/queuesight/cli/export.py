import re
import sys
import textwrap
from enum import StrEnum
from importlib.resources import files
from typing import Annotated

import typer

from queuesight.cli.output import print_json

_FILES = {"rules": "rules.yaml", "dashboard": "dashboard.json", "example": "example.yaml", "runbook": "runbook.md"}
_PROMETHEUS_RULE = """\
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: queuesight
  labels:
    release: kube-prometheus-stack  # its Prometheus takes only those with the name of its Helm release here
spec:
"""


class Shipped(StrEnum):
    rules = "rules"
    prometheus_rule = "prometheus-rule"
    dashboard = "dashboard"
    schema = "schema"
    example = "example"
    runbook = "runbook"


def export(
    what: Annotated[Shipped, typer.Argument(metavar="WHAT", help=f"One of {', '.join(Shipped)}.")],
    runbook_url: Annotated[
        str | None, typer.Option(metavar="URL", help="Where the rules' links lead, if not to the daemon.")
    ] = None,
) -> None:
    """Print a file that comes with Queuesight.

    These are Prometheus alert rules, the same as a PrometheusRule, a Grafana dashboard, the configuration's JSON
    Schema, an example of a configuration, and what to do about each alert.
    """
    if what is Shipped.schema:
        from queuesight.config.json_schema import json_schema

        print_json(json_schema())
        return
    text = files("queuesight").joinpath("shipped", _FILES.get(what, _FILES["rules"])).read_text(encoding="utf-8")
    if runbook_url:
        text = re.sub(r"(?<=runbook_url: ')[^#]*", lambda _: runbook_url.replace("'", "%27"), text)
    if what is Shipped.prometheus_rule:
        text = _PROMETHEUS_RULE + textwrap.indent(text, "  ")
    sys.stdout.buffer.write(text.encode())
