"""A WSGI application with two routes. Each asks PostgreSQL for a row, and then works until it has used its CPU cost."""

import hashlib
import json
import os
import threading
import time

import psycopg
from prometheus_client import Histogram, generate_latest

COSTS = {"/browse": 0.012, "/checkout": 0.030}  # seconds of CPU
BLOCK = bytes(100_000)  # hashing this much releases the GIL, so the kernel shares the core among requests

DURATION = Histogram("http_request_duration_seconds", "Time to answer.", ["route"])
_local, _served = threading.local(), []


def _serve(route):
    done = time.thread_time() + COSTS[route]
    if not hasattr(_local, "database"):
        _local.database = psycopg.connect(os.environ["DATABASE"], autocommit=True)
    _local.database.execute("SELECT sum(n) FROM generate_series(1, 2000) AS n").fetchone()
    while time.thread_time() < done:
        hashlib.sha256(BLOCK)


def application(environ, start_response):
    route, body = environ["PATH_INFO"], b"ok"
    if route == "/metrics":
        body = generate_latest()
    elif route == "/release":
        COSTS["/checkout"] *= float(environ["QUERY_STRING"])
    elif route == "/served":
        body = json.dumps(_served).encode()
    elif route in COSTS:
        start = time.monotonic()
        _serve(route)
        DURATION.labels(route).observe(time.monotonic() - start)
        _served.append((start, route, time.monotonic() - start))
    start_response("200 OK", [("Content-Type", "text/plain; version=0.0.4"), ("Content-Length", str(len(body)))])
    return [body]
