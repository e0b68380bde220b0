"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import io
import os
import sys
import warnings
from typing import Annotated

import typer

from queuesight import __version__
from queuesight.cli import calibrate, check, demo, init, replay, run, simulate, solve
from queuesight.cli.output import note
from queuesight.common.errors import InputError, RunError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    demo.demo,
    init.init,
    check.check,
    run.run,
    replay.replay,
    solve.solve,
    calibrate.calibrate,
    simulate.simulate,
):
    app.command()(command)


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
    warnings.showwarning = lambda message, *_, **__: note(str(message))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # in a locale that lacks a character
    try:
        app(prog_name="queuesight")
    except (InputError, RunError, OSError) as error:
        note(str(error))
        sys.exit(2 if isinstance(error, InputError) else 1)
