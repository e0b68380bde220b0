"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Callable
from typing import Annotated

import typer

from queuesight import __version__
from queuesight.cli import (
    accept,
    advise,
    calibrate,
    check,
    compare,
    demo,
    explain,
    export,
    init,
    replay,
    run,
    simulate,
    solve,
)
from queuesight.cli.output import note
from queuesight.common.errors import InputError, RunError

EXAMPLES: dict[Callable[..., None], list[str]] = {
    demo.demo: ["--speed 120"],
    init.init: ["--prometheus http://localhost:9090 > queuesight.yaml"],
    check.check: ["queuesight.yaml"],
    run.run: ["queuesight.yaml --listen 0.0.0.0:9753"],
    replay.replay: ["queuesight.yaml --from 6h", "queuesight.yaml export.csv"],
    explain.explain: ["queuesight.yaml", "queuesight.yaml 3h..2h 30m..now --format markdown"],
    compare.compare: [
        "queuesight.yaml version=1.4 version=1.5",
        "queuesight.yaml 2h..1h 1h..now",
        "queuesight.yaml main.jtl branch.jtl --fail-if-dearer",
    ],
    solve.solve: ["queuesight.yaml --state --load 1.5 --set web.replicas=4"],
    advise.advise: ["queuesight.yaml --price 0.04", "queuesight.yaml --load 3 --format hpa"],
    accept.accept: ["queuesight.yaml query.demand"],
    calibrate.calibrate: ["queuesight.yaml access.log --write fitted.yaml", "queuesight.yaml --from 2h"],
    simulate.simulate: ["queuesight.yaml --change 30m:query.demand=20ms > hour.csv"],
    export.export: ["rules > rules.yaml"],
}

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command, examples in EXAMPLES.items():
    lines = [f"  queuesight {command.__name__} {example}" for example in examples]
    app.command(
        short_help=(command.__doc__ or "").partition("\n")[0],  # or it is cut to fit one line
        epilog="\n".join(["\b", "Examples:" if len(lines) > 1 else "Example:", *lines]),  # \b keeps the lines apart
    )(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"queuesight {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Did requests get more expensive, or is it just traffic? Where? And how much room is left?"""


def run_app() -> None:
    # The matrices are tiny, and idle BLAS threads spin.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Collections would walk through all that is imported, again and again, and once more at the exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    warnings.showwarning = lambda message, *_, **__: note(str(message))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # in a locale that lacks a character
    try:
        app(prog_name="queuesight")
    except (InputError, RunError, OSError) as error:
        note(str(error))
        sys.exit(2 if isinstance(error, InputError) else 1)
