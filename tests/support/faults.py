"""A seeded sequence of faults against the whole daemon, and an account of every window and event afterwards.

The daemon is a fork of a process that has its code loaded, so a start takes a moment. Its broker, state file, signals
and disk limit are real. Only its wall clock is ours.
"""

import itertools
import json
import logging
import os
import random
import resource
import signal
import threading
import time
from collections import Counter

from tests.support.forked import FORKS, Fork
from tests.support.models import ONE_QUEUE, START
from tests.support.servers import Daemon, Mosquitto, until

SERVICES, WINDOW, FAULTS = ("a", "b"), 30, 6


class Forked(Daemon):
    """It logs to a pipe, since a full disk would stop a file."""

    def __init__(self, folder, config):
        super().__init__(folder, config)
        self.offset, self.lines, self.reader = FORKS.RawValue("d", START - time.time()), [], None

    def start(self, wait=True):
        ours, theirs = os.pipe()
        with os.fdopen(theirs, "w") as log:
            self.process = Fork(self.command, log, log, offset=self.offset)
        self.reader = threading.Thread(target=self._read, args=(ours,), daemon=True)
        self.reader.start()
        until(lambda: self.process.poll() is not None or self.is_up())
        assert self.process.poll() is None, self.log
        return self

    def _read(self, pipe):
        with os.fdopen(pipe) as lines:
            self.lines.extend(lines)

    def stop(self, number=signal.SIGTERM):
        assert super().stop(number) == (0 if number == signal.SIGTERM else -number), self.log
        self.reader.join()

    @property
    def log(self):
        return "".join(self.lines)


class Sequence:
    def __init__(self, folder, seed):
        self.rng, self.state, self.broker = random.Random(seed), folder / "state/queuesight.db", Mosquitto(folder)
        services = {name: {"model": ONE_QUEUE, "drift": {"warm_up": 5, "for": 2}} for name in SERVICES}
        source = {"type": "mqtt", "url": self.broker.url, "timeout": 5}
        self.config = {"version": 1, "window": WINDOW, "sources": {"bus": source}, "services": services}
        self.daemon, self.time, self.is_full = Forked(folder, self.config), START, False
        self.times = []  # of each window, by its number
        self.damage = []  # for each time that some was logged: how many windows had been made
        self.faults = Counter()

    def make(self, count):
        """A window's rate tells its number. Its cost comes and goes, so that there are events."""
        for number in range(len(self.times), len(self.times) + count):
            self.time += WINDOW
            self.times.append(self.time)
            rate, demand = 20 + number / 100, 0.02 if number % 30 >= 15 else 0.01
            yield {
                "time": self.time,
                "api.rate": rate,
                "api.latency": demand / (1 - rate * demand),
                "cpu.busy": rate * demand,
            }

    def publish(self, count):
        records = list(self.make(count))
        self.daemon.offset.value = self.time - time.time()
        for name in SERVICES:
            self.broker.publish(f"queuesight/{name}", *records)

    def catch_up(self):
        self.publish(1)
        for name in SERVICES:
            self.daemon.wait_for("last_window_timestamp_seconds", self.time, 30, service=name)

    def restart(self, number, meanwhile=lambda: None):
        before = len(self.daemon.events("state_damaged"))
        self.daemon.stop(number)
        meanwhile()
        self.is_full = False
        self.daemon.start().wait_for("source_up", 1)
        found = self.daemon.events("state_damaged")[before:]
        assert not found or self.faults["flip_a_bit"], found
        self.damage += [(len(self.times), event) for event in found]

    def kill(self):
        time.sleep(self.rng.uniform(0, 0.05))
        self.restart(signal.SIGKILL, lambda: self.publish(self.rng.randint(1, 3)))

    def stop(self):
        self.restart(signal.SIGTERM)

    def reload(self):
        good, before = self.rng.random() < 0.6, sum(map(len, map(self.daemon.events, ("reloaded", "reload_failed"))))
        if good:
            name, bound = self.rng.choice(SERVICES), self.rng.uniform(0.1, 1)
            self.config["services"][name] = self.config["services"][name] | {"objectives": {"api.latency": bound}}
        self.daemon.write(self.config if good else "services: [")
        self.daemon.send(signal.SIGHUP)
        until(lambda: sum(map(len, map(self.daemon.events, ("reloaded", "reload_failed")))) > before)
        self.daemon.write(self.config)
        assert self.daemon.gauge("config_last_reload_successful") == good, self.daemon.log

    def fill_or_free_the_disk(self):
        self.is_full = not self.is_full
        size = self.rng.randrange(150_000) if self.is_full else resource.RLIM_INFINITY
        resource.prlimit(self.daemon.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    def flip_a_bit(self):
        def flip():
            files = [path for path in self.state.parent.glob("queuesight.db*") if path.suffix in (".db", ".db-wal")]
            data = bytearray((path := self.rng.choice([f for f in sorted(files) if f.stat().st_size])).read_bytes())
            # The header and the tables' definitions are small, and would seldom be hit.
            data[self.rng.randrange(min(len(data), self.rng.choice([100, 2_000, *[len(data)] * 4])))] ^= (
                1 << self.rng.randrange(8)
            )
            path.write_bytes(data)

        self.restart(self.rng.choice([signal.SIGTERM, signal.SIGKILL]), flip)

    def step_the_clock(self):
        self.catch_up()
        self.time += self.rng.choice([-1, 1]) * 3_600 * self.rng.choice([5, 26])
        self.catch_up()

    def cut_off_the_source(self):
        self.broker.stop()
        list(self.make(self.rng.randint(1, 8)))
        self.broker.start()

    def play(self):
        kinds = self.kill, self.stop, self.reload, self.fill_or_free_the_disk, self.flip_a_bit, self.step_the_clock
        with self.broker, self.daemon:
            self.daemon.wait_for("source_up", 1)
            self.catch_up()
            for fault in self.rng.choices([*kinds, self.cut_off_the_source], [2, 1, 2, 3, 2, 1, 1], k=FAULTS):
                self.publish(self.rng.randint(1, 8))
                if self.rng.random() < 0.6:
                    self.catch_up()
                self.faults[fault.__name__] += 1
                fault()
            if self.is_full:
                self.fill_or_free_the_disk()
            self.catch_up()
            self.stop()  # so that the account is of what the file holds
            assert self.daemon.gauge("state_healthy") == 1, self.daemon.log
            for name in SERVICES:
                self.account_for(name)
        logged = {json.loads(line)["event"] for line in self.daemon.lines}
        assert not logged & {"window_failed", "restore_failed", "source_failed", "restart"}, self.daemon.log
        return self.faults

    def account_for(self, name):
        history = self.daemon.api(f"services/{name}/history")["history"]
        kept = [round((point["signals"]["api.rate"][0] - 20) * 100) for point in history]
        assert kept == sorted(set(kept)), (kept, self.daemon.log)
        assert [point["time"] for point in history] == [self.times[number] for number in kept]
        assert kept[-1] == len(self.times) - 1

        counted = {
            event["before"]: event["cause"] for event in self.daemon.events("windows_lost") if event["service"] == name
        }
        for before, after in itertools.pairwise([-1, *kept]):
            if after > before + 1:
                cause = counted.get(self.times[after]) or self.damaged(before + 1, {"members", "memories", "history"})
                assert cause, (f"windows {before + 1} to {after - 1} of {name} are gone", self.daemon.log)
                self.faults[f"windows lost to {cause}"] += after - before - 1
        self.faults["windows"] += len(self.times)

        stored = {(event["time"], event["kind"]) for event in self.daemon.api(f"services/{name}/events")["events"]}
        for event in (e for kind in ("baseline", "drift", "drift_cleared") for e in self.daemon.events(kind)):
            if event["service"] == name and (number := self.times.index(event["time"])) in kept:
                self.faults["events"] += 1
                is_stored = (event["time"], event["event"]) in stored
                assert is_stored or self.damaged(number, {"events"}) or self.undone(event), (event, self.daemon.log)

    def undone(self, event):
        """Were windows that led to it counted as lost afterwards? The broker may then have sent its own again."""
        return any(
            (loss["service"], loss["cause"]) == (event["service"], "restart")
            and loss["timestamp"] > event["timestamp"]
            and self.times.index(loss["before"]) <= self.times.index(event["time"])
            for loss in self.daemon.events("windows_lost")
        )

    def damaged(self, number, tables):
        """Was damage to one of these logged after that window had been made?"""
        later = (event.get("lost", {"members": 1}) for made, event in self.damage if made > number)
        return "damage" if any(lost.keys() & {"file", "log", *tables} for lost in later) else None


def play(folder, seed):
    """Gives the count of each fault, and of what was lost."""
    logging.getLogger("paho").setLevel(logging.CRITICAL)  # the publisher reports each of its own disconnections
    return Sequence(folder, seed).play()
