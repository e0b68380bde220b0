"""The simulator's event loop.

A job is one request from outside, with a stack of the entries it is in. An entry takes a thread, waits out its
delay, and then alternates slices of CPU with calls: after each slice it calls with probability y / (1 + y), where y
is its mean number of calls, and otherwise returns. A parallel entry has two slices, and between them makes all its
calls at once. Messages are sent as an entry returns. Both come in the whole number next below or above their mean.

Open arrivals come in batches of a geometric size, with the mean `burst`. A replica that has spent its quota stops
until the next period, as under Linux's bandwidth control.
"""

import heapq
import math

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.compiled import kernel
from queuesight.model.network import CLOSED, DELAY, FCFS, IN_TURN, OPEN, PARALLEL, QUOTA_PERIOD, SENT, Shape
from queuesight.model.values import cut

MAX_JOBS = 200_000
OUTSIDE, MESSAGE = -1, -2  # in place of a caller

# What happens next: the first five to a job, the others to a processor or an entry.
ENTER, START, SLICE, AFTER_SLICE, REST, CPU_DONE, ARRIVAL, BACKGROUND, QUOTA_SPENT, NEW_PERIOD = range(10)


@kernel
def run_events(
    shape: Shape, schedule: Floats, window: float, burst: float, rng: np.random.Generator, log: bool
) -> tuple[int, Floats, Floats, Floats, Floats, Floats, Floats]:
    """Returns the number of windows finished; then by window the CPU seconds of each processor, the thread seconds of
    each task, and the summed latency, completions and arrivals of each entry; and the request log."""
    windows, processors, tasks, entries = len(schedule), len(shape.discipline), len(shape.processor), len(shape.task)
    busy, thread_time = np.zeros((windows, processors)), np.zeros((windows, tasks))
    waited, completed, arrived = (
        np.zeros((windows, entries)),
        np.zeros((windows, entries)),
        np.zeros((windows, entries)),
    )
    logged = [0.0][:0]
    width, least_quota = 1, np.full(processors, math.inf)
    for w in range(windows):
        least_quota = np.minimum(least_quota, cut(shape, schedule[w]).quota)
        width = max(width, int(cut(shape, schedule[w]).replicas.max()))

    # A station is a replica of a processor (the first `cpus`) or of a task's thread pool.
    cpus, stations = processors * width, (processors + tasks) * width
    serving, since = np.zeros(stations, np.int64), np.zeros(stations)
    head, tail = np.full(stations, -1), np.full(stations, -1)
    attained, version = np.zeros(cpus), np.zeros(cpus, np.int64)  # service that a job present all along would have had
    allowance = np.full(cpus, math.inf)  # CPU seconds left in this period
    finishing = [[(0.0, 0)][:0] for _ in range(cpus)]

    # Frames link a job's stack: each has an entry, a replica, a start and its caller's frame.
    size = 2 * MAX_JOBS
    entry_of, replica_of, caller_of = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size, np.int64)
    behind, started, work = np.empty(size, np.int64), np.empty(size), np.empty(size)
    branches = np.empty(size, np.int64)  # parallel calls that are out; -1 until they are made
    free, used = [0][:0], np.zeros(1, np.int64)
    population = np.zeros(entries, np.int64)
    events = [(0.0, 0, 0, 0)][:0]  # time, kind, subject, version
    ready = [(0, 0)][:0]  # step, frame: what happens at this same instant
    now, w, values = 0.0, 0, cut(shape, schedule[0])

    def new_frame(entry: int, caller: int) -> int:
        if free:
            frame = free.pop()
        else:
            frame = int(used[0])
            used[0] += 1
        entry_of[frame], caller_of[frame] = entry, caller
        return frame

    def fan_out(entry: int, manner: int, caller: int) -> int:
        made = 0
        for c in range(shape.first_call[entry], shape.first_call[entry + 1]):
            if shape.manner[c] == manner:
                for _ in range(int(values.calls[c] + rng.random())):
                    if used[0] - len(free) <= MAX_JOBS:
                        ready.append((ENTER, new_frame(shape.callee[c], caller)))
                        made += 1
        return made

    def speed(cpu: int) -> float:
        p = cpu // width
        if allowance[cpu] <= 0:
            return 0.0
        return 1.0 if shape.discipline[p] == DELAY else min(1.0, values.cores[p] / max(serving[cpu], 1))

    def account(station: int) -> None:
        elapsed = now - since[station]
        since[station] = now
        if station < cpus:
            elapsed *= speed(station)
            attained[station] += elapsed
            allowance[station] -= elapsed * serving[station]
            busy[w, station // width] += elapsed * serving[station]
        else:
            thread_time[w, station // width - processors] += elapsed * serving[station]

    def enqueue(station: int, frame: int) -> None:
        behind[frame] = -1
        if head[station] < 0:
            head[station] = frame
        else:
            behind[tail[station]] = frame
        tail[station] = frame

    changed = [0][:0]  # stations whose queue or servers changed at this instant
    for p in range(processors):
        if least_quota[p] < math.inf:
            heapq.heappush(events, (0.0, NEW_PERIOD, p, 0))
    for w in range(windows):
        values = cut(shape, schedule[w])
        for station in range(stations):
            changed.append(station)
        for e in range(entries):
            if shape.load[e] == OPEN and values.rate[e] > 0:
                heapq.heappush(events, (now + rng.exponential(burst / values.rate[e]), ARRIVAL, e, w))
            while shape.load[e] == CLOSED and population[e] < round(values.users[e]):
                population[e] += 1
                ready.append((REST, new_frame(e, OUTSIDE)))
        chore = np.full(processors, 1e-3)  # background work comes in pieces the size of a request, 1 to 10 ms
        for e in range(entries):
            if values.demand[e] > 0:
                p = shape.processor[shape.task[e]]
                chore[p] = max(chore[p], min(values.demand[e], 1e-2))
        for cpu in range(cpus):
            p = cpu // width
            if values.background[p] > 0 and cpu % width < values.replicas[p]:
                heapq.heappush(events, (now + rng.exponential(chore[p] / values.background[p]), BACKGROUND, cpu, w))

        while True:
            if used[0] - len(free) > MAX_JOBS:
                return w, busy, thread_time, waited, completed, arrived, np.zeros((0, 3))
            if changed:
                station = changed.pop()
                kind = station // width
                if station >= cpus:
                    limit = values.threads[kind - processors]
                else:
                    limit = math.ceil(values.cores[kind]) if shape.discipline[kind] == FCFS else math.inf
                account(station)
                while head[station] >= 0 and serving[station] < limit:
                    frame = head[station]
                    head[station] = behind[frame]
                    serving[station] += 1
                    if station < cpus:
                        heapq.heappush(finishing[station], (attained[station] + work[frame], frame))
                    else:
                        ready.append((START, frame))
                if station < cpus and serving[station]:
                    version[station] += 1
                    left = max(finishing[station][0][0] - attained[station], 0.0)
                    allowed = allowance[station] / serving[station]
                    if allowed > 0:
                        due = now + min(left, allowed) / speed(station)
                        heapq.heappush(
                            events, (due, CPU_DONE if left <= allowed else QUOTA_SPENT, station, version[station])
                        )
                continue
            if ready:
                step, subject = ready.pop()
                stamp = 0
            elif events and events[0][0] <= (w + 1) * window:
                now, step, subject, stamp = heapq.heappop(events)
            else:
                break

            if step == CPU_DONE:
                if stamp == version[subject]:
                    account(subject)
                    serving[subject] -= 1
                    frame = heapq.heappop(finishing[subject])[1]
                    changed.append(subject)
                    if entry_of[frame] < 0:
                        free.append(frame)
                    else:
                        ready.append((AFTER_SLICE, frame))
                continue
            if step == QUOTA_SPENT:
                if stamp == version[subject]:
                    account(subject)
                    allowance[subject] = 0.0
                continue
            if step == NEW_PERIOD:
                for cpu in range(subject * width, (subject + 1) * width):
                    account(cpu)
                    allowance[cpu] = values.quota[subject] * QUOTA_PERIOD
                    changed.append(cpu)
                heapq.heappush(events, (now + QUOTA_PERIOD, NEW_PERIOD, subject, 0))
                continue
            if step == ARRIVAL:
                if stamp == w:
                    for _ in range(rng.geometric(1 / burst) if burst > 1 else 1):
                        arrived[w, subject] += 1
                        ready.append((ENTER, new_frame(subject, OUTSIDE)))
                    heapq.heappush(events, (now + rng.exponential(burst / values.rate[subject]), ARRIVAL, subject, w))
                continue
            if step == BACKGROUND:
                if stamp == w:
                    p, frame = subject // width, new_frame(-1, OUTSIDE)
                    work[frame] = rng.exponential(chore[p])
                    enqueue(subject, frame)
                    changed.append(subject)
                    heapq.heappush(
                        events, (now + rng.exponential(chore[p] / values.background[p]), BACKGROUND, subject, w)
                    )
                continue

            frame, e, caller = subject, entry_of[subject], caller_of[subject]
            t = shape.task[e]
            p = shape.processor[t]
            calls, parallel = 0.0, False
            for c in range(shape.first_call[e], shape.first_call[e + 1]):
                calls += values.calls[c] if shape.manner[c] == IN_TURN else 0.0
                parallel |= shape.manner[c] == PARALLEL
            if step == START and shape.timed_inside[t]:
                started[frame] = now
            if step == REST:
                if population[e] > round(values.users[e]):
                    population[e] -= 1
                    free.append(frame)
                else:  # never quite zero, so that time passes even if the entry does nothing
                    heapq.heappush(events, (now + rng.exponential(max(values.think[e], 1e-7)), ENTER, frame, 0))
            elif step == ENTER:
                local = caller >= 0 and shape.processor[shape.task[entry_of[caller]]] == p
                replica_of[frame] = replica_of[caller] if local else int(rng.random() * values.replicas[p])
                started[frame], branches[frame] = now, -1
                station = (processors + t) * width + replica_of[frame]
                enqueue(station, frame)
                changed.append(station)
            elif step == START and values.delay[e] > 0:
                heapq.heappush(events, (now + rng.exponential(values.delay[e]), SLICE, frame, 0))
            elif step != AFTER_SLICE and values.demand[e] > 0:
                mean, scv = values.demand[e] / (2 if parallel else 1 + calls), shape.scv[e]
                work[frame] = mean if scv == 0 else mean * scv * rng.standard_gamma(1 / scv)
                enqueue(p * width + replica_of[frame], frame)
                changed.append(p * width + replica_of[frame])
            elif parallel and branches[frame] < 0:
                branches[frame] = fan_out(e, PARALLEL, frame)
                if branches[frame] == 0:
                    ready.append((SLICE, frame))
            else:
                pick = rng.random() * (1 + calls)
                if pick < calls:
                    c = shape.first_call[e]
                    while c + 1 < shape.first_call[e + 1] and pick >= values.calls[c]:
                        pick -= values.calls[c]
                        c += 1
                    ready.append((ENTER, new_frame(shape.callee[c], frame)))
                    continue
                station = (processors + t) * width + replica_of[frame]
                account(station)
                serving[station] -= 1
                changed.append(station)
                completed[w, e] += 1
                waited[w, e] += now - started[frame]
                if log and caller == OUTSIDE:
                    logged.extend([now, float(e), now - started[frame]])
                fan_out(e, SENT, MESSAGE)
                if caller >= 0:
                    branches[caller] -= 1
                    if branches[caller] <= 0:
                        branches[caller] = 0
                        ready.append((SLICE, caller))
                if caller == OUTSIDE and shape.load[e] == CLOSED:
                    ready.append((REST, frame))
                else:
                    free.append(frame)

        now = (w + 1) * window
        for station in range(stations):
            account(station)
    return windows, busy, thread_time, waited, completed, arrived, np.array(logged).reshape(-1, 3)
