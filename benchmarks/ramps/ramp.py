"""Poisson load that rises until a server can't keep up, and the windows that are measured meanwhile."""

import random
import select
import time
from collections import deque
from pathlib import Path

import numpy as np

CONNECTIONS, SECONDS = 32, 1.0
SHARES = np.linspace(0.05, 1.1, 80)  # of a first, rough measure of the limit
FLOOD = 4  # windows


def cpu_seconds(pid):
    """Of a process and its children."""
    family = [pid, *Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]
    return sum(int(Path(f"/proc/{each}/schedstat").read_text().split()[0]) for each in family) / 1e9


class Client:
    """A request's latency counts from when it was due, so that waiting for a connection is a part of it."""

    def __init__(self, server, request):
        self.server, self.request, self.rng = server, request, random.Random(1)
        self.connections = {(c := server.connect()).fileno(): c for _ in range(CONNECTIONS)}
        self.free, self.asked, self.poll = list(self.connections), {}, select.epoll()
        for number in self.connections:
            self.poll.register(number, select.EPOLLIN)

    def window(self, rate):
        """What is still waiting at its end is given up."""
        began, cpu, waiting, latencies = time.perf_counter(), cpu_seconds(self.server.pid), deque(), []
        due = began + self.rng.expovariate(rate)
        while (now := time.perf_counter()) < began + SECONDS:
            while due <= now and len(waiting) < 1_000:
                waiting.append(due)
                due += self.rng.expovariate(rate)
            while waiting and self.free:
                self.asked[number := self.free.pop()] = waiting.popleft()
                self.connections[number].send(self.request)
            for number, _ in self.poll.poll(0):
                if self.connections[number].recv(65_536).endswith(self.server.ending):
                    latencies.append(time.perf_counter() - self.asked.pop(number))
                    self.free.append(number)
        return {
            "api.rate": len(latencies) / SECONDS,
            "api.latency": float(np.mean(latencies)),
            "api.p95": float(np.quantile(latencies, 0.95)),
            "cpu.busy": (cpu_seconds(self.server.pid) - cpu) / SECONDS,
        }

    def close(self):
        for connection in self.connections.values():
            connection.close()


def ramp(server, request):
    """The windows of the ramp, and then those of a flood."""
    client = Client(server, request)
    rough = [client.window(1e6)["api.rate"] for _ in range(2)][-1]
    client.window(0.05 * rough)
    windows = [client.window(share * rough) for share in (*SHARES, *[1.5] * FLOOD)]
    client.close()
    return [{"time": 1_767_225_600 + i * SECONDS} | window for i, window in enumerate(windows)]
