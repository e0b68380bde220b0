from typing import Annotated

import typer

from queuesight.cli.options import (
    ConfigFile,
    Dates,
    Decimal,
    Encoding,
    RequestTimeUnit,
    ServiceName,
    Timezone,
    Until,
    file_options,
)
from queuesight.cli.output import print_json
from queuesight.cli.sides import LATELY, SIDE, CpuFiles, Output, ReportFormat, Since, Tolerance, read_sides

DEARER = 3  # the exit status


def compare(
    config_file: ConfigFile,
    before: Annotated[str, typer.Argument(help=SIDE)],
    after: Annotated[str, typer.Argument(help="Likewise.")],
    fail_if_dearer: Annotated[bool, typer.Option("--fail-if-dearer", help=f"Then exit with {DEARER}.")] = False,
    tolerance: Tolerance = 0.1,
    since: Since = LATELY,
    until: Until = None,
    service: ServiceName = None,
    output: Output = ReportFormat.table,
    cpu: CpuFiles = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    dates: Dates = None,
    timezone: Timezone = "UTC",
    time_unit: RequestTimeUnit = None,
) -> None:
    """Say whether requests are dearer after a release.

    It allows for a different load and mix. The verdict is dearer, cheaper, same or undecided.
    """
    from queuesight.cli.verdict import as_markdown, print_comparison
    from queuesight.config.loading import load_config
    from queuesight.diagnosis.compare.comparison import compare_sides

    config, options = load_config(config_file), file_options(encoding, decimal, dates, timezone, time_unit)
    name = config.service_of(service)
    question = config.services[name].question(config.window_of(name), tolerance)
    sides = read_sides(config, service, question, (before, after), (since, until), cpu or [], options)
    result = compare_sides(question, sides)
    if output is ReportFormat.json:
        print_json(result)
    elif output is ReportFormat.markdown:
        print(as_markdown(result, before, after, tolerance))
    else:
        print_comparison(result, tolerance)
    if fail_if_dearer and result.verdict == "dearer":
        raise typer.Exit(DEARER)
