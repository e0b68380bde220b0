"""Run the command in a fork of a process that has loaded it. Most of a short command's time is its imports."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from multiprocessing.reduction import DupFd
from pathlib import Path

FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(["tests.support.preloaded"])


class _Inherited:
    """A file descriptor on its way to the fork."""

    def __init__(self, file):
        self.number = file.fileno()

    def __reduce__(self):
        return _detached, (DupFd(self.number),)


def _detached(copy):
    return copy.detach()


def _run(arguments, streams, cwd, environment, offset):
    from queuesight.cli import main

    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for number, stream in zip(streams, (sys.stdout, sys.stderr), strict=True):
        os.dup2(number, stream.fileno())
    if offset is not None:
        real = time.time
        time.time = lambda: real() + offset.value
    sys.stdout, sys.stderr = (os.fdopen(number, "w", buffering=1) for number in (1, 2))
    sys.argv = arguments
    main()


class Fork:
    """As much of `subprocess.Popen` as the tests use. `offset` is a shared number that is added to its wall clock."""

    def __init__(self, arguments, stdout, stderr, cwd=None, offset=None):
        given = arguments, [_Inherited(stdout), _Inherited(stderr)], cwd or Path.cwd(), dict(os.environ), offset
        self._process = FORKS.Process(target=_run, args=given, daemon=True)
        self._process.start()
        self.pid, self.kill = self._process.pid, self._process.kill

    def poll(self):
        return self._process.exitcode

    def wait(self, seconds):
        self._process.join(seconds)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("queuesight", seconds)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)


def run_forked(arguments, check=False, cwd=None):
    """As `subprocess.run` with captured text."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        process = Fork(arguments, out, err, cwd)
        try:
            status = process.wait(300)
        finally:
            process.kill()
        out.seek(0), err.seek(0)
        done = subprocess.CompletedProcess(arguments, status, out.read(), err.read())
    if check:
        done.check_returncode()
    return done
