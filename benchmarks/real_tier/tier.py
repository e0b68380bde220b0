"""nginx, gunicorn and PostgreSQL, and Poisson load on them."""

import asyncio
import os
import random
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import aiohttp

from tests.support.servers import ROOT, Missing, Process, free_port, http, program, until

RATES = {"/browse": 9.0, "/checkout": 4.0}  # a second, at a load of 1
MAX_IN_FLIGHT = 200


@contextmanager
def postgres(folder):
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
    subprocess.run(
        [binaries / "initdb", "-A", "trust", "-U", "bench", home / "data"], check=True, capture_output=True, **options
    )
    server = Process(
        folder,
        "postgres",
        [binaries / "postgres", "-D", home / "data", "-p", port, "-h", "127.0.0.1", "-k", home],
        **options,
    )
    server.is_up = lambda: "ready to accept connections" in server.log
    try:
        server.start()
        yield f"host=127.0.0.1 port={port} user=bench dbname=postgres"
    finally:
        server.stop(signal.SIGINT)


@contextmanager
def application(folder, database, core):
    """One worker, with a core to itself."""
    port = free_port()
    gunicorn = [
        sys.executable,
        "-m",
        "gunicorn",
        "--threads",
        "64",
        "--bind",
        f"127.0.0.1:{port}",
        "benchmarks.real_tier.app:application",
    ]
    with Process(
        folder, "gunicorn", ["taskset", "-c", core, *gunicorn], cwd=ROOT, env=os.environ | {"DATABASE": database}
    ):
        until(lambda: http(f"http://127.0.0.1:{port}/metrics")[0] == 200)
        yield port


@contextmanager
def nginx(folder, upstream):
    port = free_port()
    temporary = "".join(
        f"{kind}_temp_path {folder}/{kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (folder / "nginx.conf").write_text(
        f"daemon off; pid {folder}/nginx.pid; error_log stderr; events {{}}\n"
        f"http {{ access_log off; {temporary}\n"
        f"  server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass http://127.0.0.1:{upstream}; }} }} }}\n"
    )
    with Process(folder, "nginx", [program("nginx"), "-c", folder / "nginx.conf"]):
        until(lambda: socket.create_connection(("127.0.0.1", port)).close() is None)
        yield port


class Load:
    """Open arrivals at `factor` times `RATES`, until the block ends or `seconds` have passed."""

    def __init__(self, port, seconds):
        self.url, self.factor, self.failures = f"http://127.0.0.1:{port}", 1.0, 0
        self._deadline = time.monotonic() + seconds
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run()))

    async def _request(self, session, route):
        try:
            async with session.get(self.url + route, raise_for_status=True) as reply:
                await reply.read()
        except (aiohttp.ClientError, TimeoutError):
            self.failures += 1

    async def _run(self):
        rng, due = random.Random(1), time.monotonic()
        connector = aiohttp.TCPConnector(limit=MAX_IN_FLIGHT)
        async with (
            aiohttp.ClientSession(connector=connector, timeout=aiohttp.ClientTimeout(10)) as session,
            asyncio.TaskGroup() as group,
        ):
            while due < self._deadline:
                due += rng.expovariate(self.factor * sum(RATES.values()))
                await asyncio.sleep(due - time.monotonic())
                group.create_task(self._request(session, rng.choices(list(RATES), list(RATES.values()))[0]))

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._deadline = 0
        self._thread.join()
