"""Run the command in a fork of a process that has imported it. Most of a short command's time is its imports."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(["tests.support.preloaded"])


def _run(arguments, folder, cwd):
    from queuesight.cli import main

    os.chdir(cwd)
    for stream, name in ((sys.stdout, "out"), (sys.stderr, "err")):
        os.dup2(os.open(Path(folder, name), os.O_WRONLY | os.O_CREAT), stream.fileno())
    sys.argv = arguments
    main()


def run_forked(arguments, check=False, cwd=None):
    """As `subprocess.run` with captured text."""
    with tempfile.TemporaryDirectory() as folder:
        process = FORKS.Process(target=_run, args=(arguments, folder, cwd or Path.cwd()))
        process.start()
        process.join(300)
        process.kill()
        output = (Path(folder, name).read_text() for name in ("out", "err"))
        done = subprocess.CompletedProcess(arguments, process.exitcode, *output)
    if check:
        done.check_returncode()
    return done
