"""The `queuesight` command."""

import signal
import sys


def main() -> None:
    if sys.argv[1:2] == ["run"]:  # a reload that is asked for during the start waits until there is a daemon to do it
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})

    from queuesight.cli.app import run_app

    run_app()
