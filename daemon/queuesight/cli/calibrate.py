from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from queuesight.cli.data import file_data, period_of, stored_windows
from queuesight.cli.options import (
    ConfigFile,
    CpuFile,
    DataFile,
    Dates,
    Decimal,
    Encoding,
    Format,
    OutputFormat,
    RequestTimeUnit,
    ServiceName,
    Since,
    Timezone,
    Until,
    file_options,
)
from queuesight.cli.output import expect_numerics, note, print_json, print_table
from queuesight.common.errors import InputError, RunError
from queuesight.common.events import amount, in_plain_words, moment

if TYPE_CHECKING:
    from queuesight.calibration.fitting import Calibration
    from queuesight.calibration.problem import Problem
    from queuesight.sources.records import Schema

_METHODS = "auto, least-squares, single-qp, nested-qp, gray-box, utilization, "
_METHODS += "response-regression, max-likelihood or departures."


def calibrate(
    config_file: ConfigFile,
    file: DataFile = None,
    since: Since = None,
    until: Until = None,
    method: Annotated[str, typer.Option(help=_METHODS)] = "auto",
    compare: Annotated[bool, typer.Option("--compare", help="Show every method side by side.")] = False,
    write: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the configuration with the fitted values.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Save even a fit that misses its data.")] = False,
    infer_servers: Annotated[
        bool, typer.Option("--infer-servers", help="Let gray-box find each tier's servers.")
    ] = False,
    service: ServiceName = None,
    output: OutputFormat = Format.table,
    cpu: CpuFile = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    dates: Dates = None,
    timezone: Timezone = "UTC",
    time_unit: RequestTimeUnit = None,
) -> None:
    """Estimate what requests cost, from a whole recording.

    It reads a file, or with --from what Prometheus has stored. It exits with 1 if the fit misses its data.
    """
    from dataclasses import replace

    from queuesight.calibration import fitting
    from queuesight.calibration.batch import gather
    from queuesight.config.editing import save_with_parameters
    from queuesight.config.loading import load_config

    fitting.check_method(method)
    config, options = load_config(config_file), file_options(encoding, decimal, dates, timezone, time_unit)
    name, period = config.service_of(service), period_of(since, until, options)
    schema, parameters_for = config.schema_of(name), config.services[name].parameters_for
    expect_numerics()
    if file is not None:
        with file_data(config, name, file, period, options, cpu) as (windows, requests, _):
            problem, faulty = gather(schema.network, parameters_for, windows, requests, schema.window)
    elif since:
        problem, faulty = gather(
            schema.network, parameters_for, stored_windows(config, service, period), (), schema.window
        )
    else:
        raise InputError("give a FILE to fit, or --from to read from Prometheus")
    problem = replace(problem, infer_servers=infer_servers)
    result = fitting.fit(problem, method, schema, faulty)
    others = _every_method(problem, schema, faulty) if compare else {}
    if output is Format.json:
        print_json(vars(result) | ({"methods": others} if compare else {}))
    else:
        _print(result, others, problem.tracked)
    if write and (force or not result.misfit):
        values = {address: fitted.value for address, fitted in result.parameters.items()}
        save_with_parameters(config_file, write, name, schema.network, values)
        note(f"saved the values of {result.method} in {write}")
    if result.misfit:
        unsaved = ". Nothing was saved; --force would" if write and not force else ""
        raise RunError(f"the fit misses its data: {result.misfit}{unsaved}")


def _every_method(problem: Problem, schema: Schema, faulty: list[float]) -> dict[str, dict[str, Any]]:
    from queuesight.calibration.fitting import fit
    from queuesight.calibration.methods import METHODS, held_out_errors
    from queuesight.calibration.problem import Unsuitable

    held_out, results = held_out_errors(problem), {}
    for name in METHODS:
        try:
            results[name] = vars(fit(problem, name, schema, faulty)) | {"held_out_error": held_out.get(name)}
        except Unsuitable as error:
            results[name] = {"unsuitable": str(error.__cause__)}
    return results


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def _print(result: Calibration, methods: dict[str, dict[str, Any]], tracked: tuple[str, ...]) -> None:
    if result.misfit:
        print("THE FIT MISSES ITS DATA, so don't use these values.\n")
    if methods:
        _print_methods(methods, tracked)
    else:
        _print_fit(result, tracked)
    for text in result.notes:
        print(text)


def _print_methods(methods: dict[str, dict[str, Any]], tracked: tuple[str, ...]) -> None:
    fits = {name: fit for name, fit in methods.items() if "parameters" in fit}
    rows = [
        [a, *(amount(a, fit["parameters"][a].value) if a in fit["parameters"] else "-" for fit in fits.values())]
        for a in tracked
    ]
    rows += [
        [label, *(_percent(fit[key]) for fit in fits.values())]
        for label, key in (("error", "error"), ("held-out error", "held_out_error"))
    ]
    print_table(["", *fits], rows)
    for name, fit in methods.items():
        if "unsuitable" in fit:
            print(f"{name} can't be used: {fit['unsuitable']}")


def _print_fit(result: Calibration, tracked: tuple[str, ...]) -> None:
    rows = [
        [
            address,
            in_plain_words(address),
            amount(address, p.value),
            f"{amount(address, p.low)} to {amount(address, p.high)}",
            "not determined" * (p.high - p.low > p.value),
        ]
        for address, p in result.parameters.items()
    ]
    print_table(["parameter", "", result.method, "95% interval", ""], rows, text_columns=2)
    if skipped := [address for address in tracked if address not in result.parameters]:
        print(f"Not estimated by this method: {', '.join(skipped)}")
    print(f"With these values the model misses a signal by {_percent(result.error)} on average.")
    if outliers := result.outliers:
        print(f"Outliers ({len(outliers)}): {', '.join(map(moment, outliers[:5]))}{', ...' * (len(outliers) > 5)}")
