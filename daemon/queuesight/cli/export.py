import sys
from enum import StrEnum
from importlib.resources import files
from typing import Annotated

import typer

from queuesight.cli.output import print_json

_FILES = {"rules": "rules.yaml", "dashboard": "dashboard.json", "example": "example.yaml", "runbook": "runbook.md"}


class Shipped(StrEnum):
    rules = "rules"
    dashboard = "dashboard"
    schema = "schema"
    example = "example"
    runbook = "runbook"


def export(what: Annotated[Shipped, typer.Argument(metavar="WHAT", help=f"One of {', '.join(Shipped)}.")]) -> None:
    """Print a file that comes with Queuesight.

    These are Prometheus alert rules, a Grafana dashboard, the configuration's JSON Schema, an example of a
    configuration, and what to do about each alert.
    """
    if what is Shipped.schema:
        from queuesight.config.json_schema import json_schema

        print_json(json_schema())
    else:
        sys.stdout.buffer.write(files("queuesight").joinpath("shipped", _FILES[what]).read_bytes())
