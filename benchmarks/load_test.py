"""Real Locust through a real nginx to a server of known cost, and `calibrate` on their logs as they wrote them."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import yaml

from benchmarks.common import Marks
from tests.support.models import tier
from tests.support.servers import Process, cli, free_port, http, program, until

SECONDS, WORK = 240, {"cart": 0.01, "search": 0.03}
SERVER = f"""
import sys, time
from http.server import BaseHTTPRequestHandler, HTTPServer
class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        work = {WORK}.get(self.path.partition("?")[0].strip("/"))
        end = time.process_time() + (work or 0)
        while time.process_time() < end:
            pass
        self.send_response(200 if work else 404)
        self.end_headers()
    def log_message(self, *_):
        pass
HTTPServer.request_queue_size = 128
HTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
"""
USERS = """
import math, random, time
from locust import HttpUser, task
class User(HttpUser):
    def wait_time(self):
        return random.expovariate(1 + 0.7 * math.sin(time.time() / 11))  # steady load wouldn't show the idle CPU
    @task
    def ask(self):
        search = random.random() < 0.3 + 0.25 * math.sin(time.time() / 19)
        self.client.get("/missing" if random.random() < 0.01 else "/search?q=1" if search else "/cart")
"""
NGINX = """
daemon off; pid {folder}/nginx.pid; error_log stderr; events {{}}
http {{
  log_format timed '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent "$http_referer" '
                   '"$http_user_agent" $request_time';
  access_log {folder}/access.log timed;
  server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass http://127.0.0.1:{server}; }} }}
}}
"""


def run_load(folder):
    server, port = free_port(), free_port()
    (folder / "users.py").write_text(USERS)
    (folder / "nginx.conf").write_text(NGINX.format(folder=folder, port=port, server=server))
    locust = [sys.executable, "-m", "locust", "-f", folder / "users.py", "--headless", "-u", 20, "-r", 20]
    locust += ["-t", SECONDS, "-H", f"http://127.0.0.1:{port}", "--csv", folder / "run", "--csv-full-history"]
    with (
        Process(folder, "server", [sys.executable, "-c", SERVER, server]) as backend,
        Process(folder, "nginx", [program("nginx"), "-c", folder / "nginx.conf"]),
        (folder / "cpu.csv").open("w") as cpu,
    ):
        until(lambda: http(f"http://127.0.0.1:{port}/cart")[0] == 200)
        load, process = (
            subprocess.Popen(map(str, locust), stderr=subprocess.DEVNULL),
            psutil.Process(backend.process.pid),
        )
        print("time,cpu.busy", file=cpu)
        while load.poll() is None:
            busy = process.cpu_percent(1) / 100
            print(f"{time.time():.3f},{busy}", file=cpu)


def main():
    marks, guesses = Marks(), {name: {"rate": 5, "demand": 0.001} for name in WORK}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        config = {"version": 1, "window": 10, "services": {"shop": {"model": tier(guesses, threads=1)}}}
        (folder / "config.yaml").write_text(yaml.safe_dump(config))
        run_load(folder)
        for tool, log in (("nginx", "access.log"), ("Locust", "run_stats_history.csv")):
            done = cli(
                "calibrate", folder / "config.yaml", folder / log, "--cpu", folder / "cpu.csv", "--format", "json"
            )
            print(done.stderr.replace(name, ""), end="")
            for entry, work in WORK.items():
                found = json.loads(done.stdout)["parameters"][f"{entry}.demand"]["value"]
                marks.add(
                    f"{tool}: {entry}, which burns {work * 1e3:g} ms",
                    f"{found * 1e3:.1f} ms",
                    "20%",
                    abs(found / work - 1) < 0.2,
                )
    marks.finish()


if __name__ == "__main__":
    main()
