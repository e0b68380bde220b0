"""Debian's PostgreSQL on a loopback port, which trusts the user `bench`."""

import os
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

from tests.support.servers import Missing, Process, free_port


@contextmanager
def postgres(folder, *settings):
    """Yields the process, and its port."""
    binaries = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)
    if binaries is None:
        raise Missing("PostgreSQL is not installed")
    home, port = folder / "postgres", free_port()
    home.mkdir()
    options = {"cwd": home}
    if os.geteuid() == 0:  # it refuses to run as root
        folder.chmod(0o755)
        home.chmod(0o777)
        options["user"] = "nobody"
    create = [binaries / "initdb", "-A", "trust", "-U", "bench", home / "data"]
    subprocess.run(create, check=True, capture_output=True, **options)
    command = [binaries / "postgres", "-D", home / "data", "-p", port, "-h", "127.0.0.1", "-k", home]
    command += [f"--{setting}" for setting in ("max_parallel_workers_per_gather=0", *settings)]
    server = Process(folder, "postgres", command, **options)
    server.is_up = lambda: "ready to accept connections" in server.log
    try:
        yield server.start(), port
    finally:
        server.stop(signal.SIGINT)
