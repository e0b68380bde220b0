"""nginx, gunicorn and PostgreSQL, and Poisson load on them."""

import asyncio
import os
import random
import socket
import sys
import threading
import time
from contextlib import contextmanager

import aiohttp
import psycopg

from benchmarks.postgres import postgres
from benchmarks.real_tier.app import CUSTOMERS, INDEX
from tests.support.servers import ROOT, Process, free_port, http, program, until

RATES = {"/browse": 9.0, "/checkout": 4.0}  # a second, at a load of 1
MAX_IN_FLIGHT = 200
SCHEMA = f"""CREATE EXTENSION pg_stat_statements;
CREATE TABLE orders AS SELECT id, id % {CUSTOMERS} AS customer, id % 97 AS total FROM generate_series(1, 400000) AS id;
ALTER TABLE orders ADD PRIMARY KEY (id); {INDEX}; ANALYZE"""
# Debian's exporter is older than its collector of statements, so this gives the same series.
STATEMENTS = """pg_stat_statements:
  master: true
  query: SELECT queryid::text, calls AS calls_total, total_exec_time / 1000 AS seconds_total FROM pg_stat_statements
    WHERE query LIKE 'SELECT % FROM orders %'
  metrics: [queryid: {usage: LABEL}, calls_total: {usage: COUNTER}, seconds_total: {usage: COUNTER}]
"""
GROUPS = "process_names: [{name: gunicorn, cmdline: [real_tier.app]}, {name: postgres, comm: [postgres]}]"


@contextmanager
def database_in(folder):
    with postgres(folder, "shared_preload_libraries=pg_stat_statements") as (_, port):
        address = f"host=127.0.0.1 port={port} user=bench dbname=postgres sslmode=disable"
        with psycopg.connect(address, autocommit=True) as database:
            database.execute(SCHEMA)
        yield address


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
def exporters(folder, database):
    """Their ports, by job."""
    ports = {"postgres": free_port(), "processes": free_port()}
    (folder / "statements.yaml").write_text(STATEMENTS)
    (folder / "groups.yaml").write_text(GROUPS)
    of_postgres = [program("prometheus-postgres-exporter"), f"--extend.query-path={folder}/statements.yaml"]
    of_postgres += ["--disable-default-metrics", "--disable-settings-metrics"]
    of_processes = [program("prometheus-process-exporter"), f"--config.path={folder}/groups.yaml"]
    of_processes += ["--threads=false", "--gather-smaps=false"]
    listen = {job: f"--web.listen-address=127.0.0.1:{port}" for job, port in ports.items()}
    with (
        Process(folder, "statements", [*of_postgres, listen["postgres"]], env={"DATA_SOURCE_NAME": database}),
        Process(folder, "processes", [*of_processes, listen["processes"]]),
    ):
        yield ports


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
