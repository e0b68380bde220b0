"""A WSGI application with two routes. Each queries PostgreSQL through a pool, and then works off its CPU cost."""

import hashlib
import json
import os
import random
import time

from prometheus_client import Gauge, Histogram, generate_latest
from psycopg_pool import ConnectionPool, PoolTimeout

COSTS = {"/browse": 0.012, "/checkout": 0.030}  # seconds of CPU
BLOCK = bytes(100_000)  # hashing this much releases the GIL, so the kernel shares the core among requests
CONNECTIONS, CUSTOMERS = 4, 20_000
INDEX = "CREATE INDEX IF NOT EXISTS by_customer ON orders (customer)"

DURATION = Histogram("http_request_duration_seconds", "Time to answer.", ["route", "status"])
HELD = Histogram("db_client_connection_use_time_seconds", "Time for which a connection is held.")
Gauge("db_client_connection_max", "The size of the pool.").set(CONNECTIONS)
POOL = ConnectionPool(os.environ.get("DATABASE", ""), min_size=CONNECTIONS, kwargs={"autocommit": True}, open=False)
_served, _faults = [], set()


def _query(route, database):
    customer = random.randrange(CUSTOMERS)
    if route == "/browse":
        database.execute("SELECT sum(total) FROM orders WHERE customer = %s", [customer]).fetchone()
    for i in range(30 if route == "/browse" and "loop" in _faults else route == "/checkout"):
        database.execute("SELECT total FROM orders WHERE id = %s", [customer + i]).fetchone()
    if route == "/checkout" and "pool" in _faults:
        time.sleep(1.2)  # a payment provider is now called while the connection is held


def _serve(route):
    done = time.thread_time() + COSTS[route]
    if route == "/checkout" and "errors" in _faults and random.random() < 0.8:
        return "500 Internal Server Error"
    try:
        with POOL.connection(timeout=2) as database, HELD.time():
            _query(route, database)
    except PoolTimeout:
        return "503 Service Unavailable"
    while time.thread_time() < done:
        hashlib.sha256(BLOCK)
    return "200 OK"


def _release(fault):
    _faults.clear()
    _faults.add(fault)
    with POOL.connection(timeout=60) as database:
        database.execute("DROP INDEX by_customer" if fault == "index" else INDEX)


def application(environ, start_response):
    route, body, status = environ["PATH_INFO"], b"ok", "200 OK"
    if route == "/metrics":
        POOL.open()
        body = generate_latest()
    elif route == "/dearer":
        COSTS["/checkout"] *= float(environ["QUERY_STRING"])
    elif route == "/release":
        _release(environ["QUERY_STRING"])
    elif route == "/served":
        body = json.dumps(_served).encode()
    elif route in COSTS:
        start = time.monotonic()
        status = _serve(route)
        DURATION.labels(route, status[:3]).observe(time.monotonic() - start)
        _served.append((start, route, time.monotonic() - start))
    start_response(status, [("Content-Type", "text/plain; version=0.0.4"), ("Content-Length", str(len(body)))])
    return [body]
