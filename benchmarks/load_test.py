"""Real Locust and k6 through a real nginx to a server of known cost, and `calibrate` on the logs that they write."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import yaml

from benchmarks.common import run_parts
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
K6_USERS = """
import http from "k6/http";
import { sleep } from "k6";
export default function () {
  const now = Date.now() / 1000, search = Math.random() < 0.3 + 0.25 * Math.sin(now / 19);
  http.get(__ENV.HOST + (Math.random() < 0.01 ? "/missing" : search ? "/search?q=1" : "/cart"));
  sleep(-Math.log(1 - Math.random()) / (1 + 0.7 * Math.sin(now / 11)));
}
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


def run_load(folder, port, command):
    server = free_port()
    (folder / "nginx.conf").write_text(NGINX.format(folder=folder, port=port, server=server))
    with (
        Process(folder, "server", [sys.executable, "-c", SERVER, server]) as backend,
        Process(folder, "nginx", [program("nginx"), "-c", folder / "nginx.conf"]),
        (folder / "cpu.csv").open("w") as cpu,
    ):
        until(lambda: http(f"http://127.0.0.1:{port}/cart")[0] == 200)
        load = subprocess.Popen(map(str, command), cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        process = psutil.Process(backend.process.pid)
        print("time,cpu.busy", file=cpu)
        while load.poll() is None:
            busy = process.cpu_percent(1) / 100
            print(f"{time.time():.3f},{busy}", file=cpu)


def calibrate(marks, folder, logs):
    guesses = {name: {"rate": 5, "demand": 0.001} for name in WORK}
    config = {"version": 1, "window": 10, "services": {"shop": {"model": tier(guesses, threads=1)}}}
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    for tool, log in logs.items():
        done = cli("calibrate", "config.yaml", log, "--cpu", "cpu.csv", "--format", "json", cwd=folder)
        print(done.stderr, end="")
        for entry, work in WORK.items():
            found = json.loads(done.stdout)["parameters"][f"{entry}.demand"]["value"]
            what = f"{tool}: {entry}, which burns {work * 1e3:g} ms"
            marks.add(what, f"{found * 1e3:.1f} ms", "20%", abs(found / work - 1) < 0.2)


def locust(marks):
    with tempfile.TemporaryDirectory() as name:
        folder, port = Path(name), free_port()
        (folder / "users.py").write_text(USERS)
        command = [sys.executable, "-m", "locust", "-f", "users.py", "--headless", "-u", 20, "-r", 20, "-t", SECONDS]
        run_load(folder, port, [*command, "-H", f"http://127.0.0.1:{port}", "--csv", "run", "--csv-full-history"])
        calibrate(marks, folder, {"nginx": "access.log", "Locust": "run_stats_history.csv"})


def k6(marks):
    with tempfile.TemporaryDirectory() as name:
        folder, port = Path(name), free_port()
        (folder / "users.js").write_text(K6_USERS)
        command = [program("k6"), "run", "--no-usage-report", "--address=", "-u", 20, "-d", f"{SECONDS}s"]
        command += ["-e", f"HOST=http://127.0.0.1:{port}", "--out", "json=run.json.gz", "--out", "csv=run.csv"]
        run_load(folder, port, [*command, "users.js"])
        calibrate(marks, folder, {"k6's JSON": "run.json.gz", "k6's CSV": "run.csv"})


if __name__ == "__main__":
    run_parts({"locust": locust, "k6": k6})
