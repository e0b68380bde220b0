from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from queuesight.cli.options import (
    ConfigFile,
    Dates,
    Decimal,
    Encoding,
    Format,
    OutputFormat,
    ServiceName,
    Timezone,
    file_options,
)
from queuesight.cli.output import expect_numerics, note, print_json, print_table
from queuesight.common.errors import InputError, unknown

if TYPE_CHECKING:
    from queuesight.calibration.problem import Estimate, Problem

_METHODS = "auto, least-squares, single-qp, nested-qp, gray-box, utilization, "
_METHODS += "response-regression, max-likelihood or departures."


def calibrate(
    config_file: ConfigFile,
    file: Annotated[Path, typer.Argument(help="Windows or requests, as CSV or JSON Lines; - for standard input.")],
    method: Annotated[str, typer.Option(help=_METHODS)] = "auto",
    compare: Annotated[bool, typer.Option("--compare", help="Show every method side by side.")] = False,
    write: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the configuration with the fitted values.")
    ] = None,
    infer_servers: Annotated[
        bool, typer.Option("--infer-servers", help="Let gray-box find each tier's servers.")
    ] = False,
    service: ServiceName = None,
    output: OutputFormat = Format.table,
    encoding: Encoding = None,
    decimal: Decimal = None,
    dates: Dates = None,
    timezone: Timezone = "UTC",
) -> None:
    """Make one estimate of the parameters from a whole recording."""
    from dataclasses import replace

    from queuesight.analysis.batch import gather
    from queuesight.calibration import methods
    from queuesight.calibration.problem import Unsuitable
    from queuesight.config.editing import save_with_parameters
    from queuesight.config.loading import load_config
    from queuesight.sources.files.recording import open_recording

    if method not in ("auto", *methods.METHODS):
        raise InputError(unknown("method", method, ["auto", *methods.METHODS]))
    config = load_config(config_file)
    name = config.pick(service)
    settings = config.services[name]
    expect_numerics()
    with open_recording(
        file, config.schema_of(name), file_options(encoding, decimal, dates, timezone), note
    ) as recording:
        problem, faulty = gather(
            settings.network, settings.parameters_for, recording.windows(), recording.requests(), config.window_of(name)
        )
    problem = replace(problem, infer_servers=infer_servers)
    try:
        estimate = methods.calibrate(problem, method)
    except Unsuitable as error:
        raise InputError(f"{method} can't be used here: {error}") from None

    result = _result(estimate, problem, faulty)
    if compare:
        result["methods"] = _comparison(problem, faulty)
    if output is Format.json:
        print_json(result)
    else:
        _print(result, problem.tracked)
    if write:
        save_with_parameters(
            config_file, write, name, settings.network, dict(zip(estimate.parameters, estimate.values, strict=True))
        )
        note(f"saved the values of {estimate.method} in {write}")


def _result(estimate: Estimate, problem: Problem, faulty: list[float]) -> dict[str, Any]:
    from queuesight.calibration.problem import error_of

    columns = (column.tolist() for column in (estimate.values, *estimate.interval()))
    return {
        "method": estimate.method,
        "parameters": {
            a: {"value": v, "low": low, "high": high}
            for a, v, low, high in zip(estimate.parameters, *columns, strict=True)
        },
        "outliers": [int(time) if time == int(time) else time for time in sorted({*estimate.outliers, *faulty})],
        "error": error_of(estimate, problem),
        "notes": list(estimate.notes),
    }


def _comparison(problem: Problem, faulty: list[float]) -> dict[str, dict[str, Any]]:
    from queuesight.calibration.methods import METHODS, held_out_errors
    from queuesight.calibration.problem import Unsuitable

    held_out, results = held_out_errors(problem), {}
    for name, fit in METHODS.items():
        try:
            results[name] = _result(fit(problem), problem, faulty) | {"held_out_error": held_out.get(name)}
        except Unsuitable as error:
            results[name] = {"unsuitable": str(error)}
    return results


def _print(result: dict[str, Any], tracked: tuple[str, ...]) -> None:
    from queuesight.common.events import amount, moment

    def percent(share: float | None) -> str:
        return "-" if share is None else f"{share:.1%}"

    def cell(fit: dict[str, Any], address: str) -> str:
        return amount(address, fit["parameters"][address]["value"]) if address in fit["parameters"] else "-"

    if "methods" in result:
        fits = {name: fit for name, fit in result["methods"].items() if "parameters" in fit}
        rows = [[address, *(cell(fit, address) for fit in fits.values())] for address in tracked]
        rows += [
            [label, *(percent(fit[key]) for fit in fits.values())]
            for label, key in (("error", "error"), ("held-out error", "held_out_error"))
        ]
        print_table(["", *fits], rows)
        for name, fit in result["methods"].items():
            if "unsuitable" in fit:
                print(f"{name} can't be used: {fit['unsuitable']}")
    else:
        rows = [
            [
                a,
                cell(result, a),
                f"{amount(a, p['low'])} to {amount(a, p['high'])}",
                "not determined" * (p["high"] - p["low"] > p["value"]),
            ]
            for a, p in result["parameters"].items()
        ]
        print_table(["parameter", result["method"], "95% interval", ""], rows)
        if skipped := [address for address in tracked if address not in result["parameters"]]:
            print(f"Not estimated by this method: {', '.join(skipped)}")
        print(f"With these values the model misses a signal by {percent(result['error'])} on average.")
        if outliers := result["outliers"]:
            print(f"Outliers ({len(outliers)}): {', '.join(map(moment, outliers[:5]))}{', ...' * (len(outliers) > 5)}")
    for text in result["notes"]:
        print(text)
