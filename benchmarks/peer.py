"""The web system of Zheng and others in line-solver, the peer for speed."""

import contextlib
import io

from line_solver import Activity, Entry, Exp, LayeredNetwork, Processor, SchedStrategy, SolverLN, Task
from line_solver.inference.api.infer_lqn import infer_lqn, infer_lqn_getobs

OBSERVED = [("RespT", "page"), ("Util", "web_cpu"), ("Util", "db_cpu"), ("Util", "disk_cpu")]
_OBSERVED = [{"metric": metric, "name": name} for metric, name in OBSERVED]


def web_system():
    model, entries = LayeredNetwork("web"), {}
    for name, threads, entry, demand, calls in [
        ("disk", 1, "read", 0.015, {}),
        ("db", 1, "query", 0.01, {}),
        ("network", None, "wait", 0.05, {}),
        ("web", 50, "page", 0.005, {"wait": 1, "query": 0.4, "read": 0.2}),
        ("users", 100, "visit", 1e-9, {"page": 1}),
    ]:
        pure_delay = name in ("network", "users")
        processor = Processor(model, f"{name}_cpu", 1, SchedStrategy.INF if pure_delay else SchedStrategy.PS)
        policy = SchedStrategy.REF if name == "users" else SchedStrategy.FCFS if threads else SchedStrategy.INF
        task = Task(model, name, threads or 1, policy).on(processor)
        entries[entry] = Entry(model, entry).on(task)
        activity = Activity(model, f"{entry}_work", Exp(1 / demand)).on(task).bound_to(entries[entry])
        for callee, count in calls.items():
            activity.synch_call(entries[callee], count)
        if name == "users":
            task.set_think_time(Exp(1.0))
        else:
            activity.replies_to(entries[entry])
    return model


def solve(model):
    """The page's latency and the three utilisations."""
    with contextlib.redirect_stdout(io.StringIO()):
        solver = SolverLN(model, verbose=False)
        queue, utilization, latency, throughput, *_ = solver.get_ensemble_avg()
    metrics = {"QLen": queue, "Util": utilization, "RespT": latency, "Tput": throughput}
    return infer_lqn_getobs(solver.lqn.names, metrics, _OBSERVED)


def track_think_time(measurements):
    """Its EKF with its default tuning, which is the paper's. One column of `measurements` a window."""
    with contextlib.redirect_stdout(io.StringIO()):
        return infer_lqn(web_system(), [{"type": "think", "name": "users"}], _OBSERVED, measurements)[1]["ahat"][0]
