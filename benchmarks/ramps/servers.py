"""nginx, Redis and PostgreSQL on one core each, with a light request and a heavy one."""

import os
import random
import socket
import struct
from collections.abc import Callable
from contextlib import contextmanager
from typing import NamedTuple

from benchmarks.postgres import postgres
from tests.support.servers import Process, free_port, program, until

CORE = min(os.sched_getaffinity(0))


class Server(NamedTuple):
    pid: int
    connect: Callable[[], socket.socket]
    requests: dict[str, bytes]
    ending: bytes  # of every reply


def _connect(port):
    connection = until(lambda: socket.create_connection(("127.0.0.1", port)))
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


@contextmanager
def nginx(folder):
    """It compresses a page."""
    port, rng = free_port(), random.Random(1)
    for name, words in (("light", 300), ("heavy", 6_000)):
        (folder / f"{name}.html").write_text(" ".join(f"{rng.randrange(2_000):x}" for _ in range(words)))
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/nginx.pid; error_log stderr; events {{}}\n"
        f"http {{ access_log off; gzip on; gzip_comp_level 6; keepalive_requests 100000000; root {folder};\n"
        f"  {''.join(f'{kind}_temp_path {folder}/{kind};' for kind in kinds)}\n"
        f"  types {{ text/html html; }} server {{ listen 127.0.0.1:{port}; }} }}\n"
    )
    get = "GET /{}.html HTTP/1.1\r\nHost: ramp\r\nAccept-Encoding: gzip\r\n\r\n"
    with Process(folder, "nginx", [program("nginx"), "-c", folder / "nginx.conf"]) as server:
        os.sched_setaffinity(server.process.pid, {CORE})
        requests = {name: get.format(name).encode() for name in ("light", "heavy")}
        yield Server(server.process.pid, lambda: _connect(port), requests, b"\r\n0\r\n\r\n")


@contextmanager
def redis(folder):
    """It sorts a list."""
    port, rng = free_port(), random.Random(1)
    command = [program("redis-server"), "--bind", "127.0.0.1", "--port", port, "--save", "", "--dir", folder]
    with Process(folder, "redis", command) as server:
        os.sched_setaffinity(server.process.pid, {CORE})
        with _connect(port) as connection:
            for name, length in (("light", 300), ("heavy", 4_000)):
                connection.sendall(
                    f"RPUSH {name} {' '.join(str(rng.randrange(999)) for _ in range(length))}\n".encode()
                )
                connection.recv(99)
        requests = {name: f"SORT {name} LIMIT 0 1\n".encode() for name in ("light", "heavy")}
        yield Server(server.process.pid, lambda: _connect(port), requests, b"\r\n")


@contextmanager
def postgresql(folder):
    """It sums a range of an indexed table, in a process for each connection."""

    def message(kind, body):
        return kind + struct.pack("!I", len(body) + 4) + body

    def ask(connection, request):
        connection.sendall(request)
        while not connection.recv(9_999).endswith(ready):
            pass
        return connection

    def connect():
        return ask(_connect(port), message(b"", struct.pack("!I", 3 << 16) + b"user\0bench\0database\0postgres\0\0"))

    ready = message(b"Z", b"I")
    table = b"CREATE TABLE t AS SELECT id FROM generate_series(1, 99999) id; CREATE INDEX ON t (id); ANALYZE t\0"
    with postgres(folder, "autovacuum=off") as (server, port):
        os.sched_setaffinity(server.process.pid, {CORE})
        ask(connect(), message(b"Q", table)).close()
        sums = {"light": 20, "heavy": 5_000}
        requests = {name: message(b"Q", b"SELECT sum(id) FROM t WHERE id < %d\0" % n) for name, n in sums.items()}
        yield Server(server.process.pid, connect, requests, ready)


SERVERS = nginx, redis, postgresql
