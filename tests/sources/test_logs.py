"""One simulated run, in the log of each tool."""

import gzip
import warnings
from operator import itemgetter

import numpy as np
import pytest
from pytest import approx

import queuesight
from queuesight.simulator.simulation import simulate
from tests.support import logs
from tests.support.models import START, guessing, network_of, tier

TRUTH = {"cart.demand": 0.02, "search.demand": 0.05}
MODEL = tier({"cart": {"rate": 10, "demand": 0.02}, "search": {"rate": 4, "demand": 0.05, "routes": ["/find/*"]}})
CART = ("cart.rate", "cart.latency")
EXACT, ROUNDED = (logs.jmeter, logs.k6_json, logs.nginx_json), (logs.k6_csv, logs.nginx, logs.apache, logs.locust)
CONFIG = {
    "version": 1,
    "services": {"shop": {"model": guessing(MODEL, dict.fromkeys(TRUTH, 0.005)), "track": list(TRUTH)}},
}


@pytest.fixture(scope="module")
def run():
    network = network_of(MODEL)
    schedule = np.array([network.with_values({"cart.rate": 10 + 5 * np.sin(i / 20)}) for i in range(180)])
    simulation = simulate(network, schedule, 5, seed=3, log=True)
    return sorted(simulation.requests(START)), simulation.windows(START, ["cpu.busy"])


def told(function, *arguments):
    """The result, and all warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(queuesight.load(CONFIG), *arguments), " ".join(str(w.message) for w in caught)


@pytest.mark.parametrize("tool", EXACT + ROUNDED, ids=lambda tool: tool.__name__)
@pytest.mark.parametrize("with_cpu", [False, True])
def test_every_format_gives_the_true_demands(run, tmp_path, tool, with_cpu):
    path = logs.write(tmp_path / "run.log", tool(run[0]))
    if with_cpu:
        logs.write(tmp_path / "run.cpu.csv", logs.cpu(run[1]))
        (path := tmp_path / "run.log.gz").write_bytes(gzip.compress((tmp_path / "run.log").read_bytes(), 1))
    result, said = told(queuesight.calibrate, path)
    assert {a: p.value for a, p in result.parameters.items()} == approx(TRUTH, rel=0.05 if tool in EXACT else 0.2)
    assert result.misfit is None
    assert "0 failed; 0 matched no entry" in said
    assert ("taking CPU from" in said) == with_cpu


def test_failures_are_load_that_bends_no_mean_and_strangers_are_left_out(run, tmp_path):
    requests = [r._replace(entry="find/shoes") if r.entry == "search" else r for r in run[0][:3000]]
    strangers = [r._replace(entry="favicon.ico") for r in requests[:70]]
    failures = [
        line.replace('" 200 ', '" 503 ') for line in logs.nginx(r._replace(latency=30.0) for r in requests[:40])
    ]
    clean, _ = told(queuesight.replay, logs.write(tmp_path / "a.log", logs.nginx(requests)))
    mixed, said = told(
        queuesight.replay, logs.write(tmp_path / "b.log", [*logs.nginx(requests + strangers), *failures])
    )
    for one, other in zip(mixed[1:-1], clean[1:-1], strict=True):
        seen, errors = one.measured, one.measured["cart.errors"]
        assert (seen["cart.rate"] - errors, seen["cart.latency"]) == approx(itemgetter(*CART)(other.measured))
    assert sum(30 * (r.measured["cart.errors"] + r.measured["search.errors"]) for r in mixed) == approx(40, abs=1)
    assert "search.latency" in mixed[0].measured
    assert "3,110 requests; 40 failed; 70 matched no entry, such as '/favicon.ico' (70)" in said


@pytest.mark.parametrize("early", [False, True], ids=["after their work", "at once"])
def test_the_time_of_failures_says_how_much_of_the_cpu_is_theirs(run, tmp_path, early):
    requests = run[0] if early else run[0][::2]
    failures = [r._replace(latency=1e-3) for r in run[0]] if early else run[0][1::2]
    lines = [*logs.nginx(requests), *(line.replace('" 200 ', '" 503 ') for line in logs.nginx(failures))]
    logs.write(tmp_path / "run.cpu.csv", logs.cpu(run[1]))
    result, _ = told(queuesight.calibrate, logs.write(tmp_path / "run.log", lines))
    assert {a: p.value for a, p in result.parameters.items()} == approx(TRUTH, rel=0.2)


@pytest.mark.parametrize("inner", ["{}", "GET"], ids=["of the same name", "around requests of no entry"])
def test_a_jmeter_transaction_counts_only_where_its_requests_do_not(run, tmp_path, inner):
    lines = ["timeStamp,elapsed,label,responseMessage,threadName,success"]
    for request in run[0][:3000]:
        row = f"{request.time * 1000:.0f},{request.latency * 1000:.0f},{{}},{{}},one,true"
        lines += [row.format(inner.format(request.entry), "OK")]
        lines += [row.format(request.entry, '"Number of samples in transaction : 1, number of failing samples : 0"')]
    reports, _ = told(queuesight.replay, logs.write(tmp_path / "run.jtl", lines))
    assert np.mean([report.measured["search.rate"] for report in reports]) == approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda lines: [line.rpartition(" ")[0] for line in lines], "no request time"),
        (lambda lines: [line.rpartition(" ")[0] + " 25" for line in lines], "--time-unit"),
        (lambda lines: [*lines[:5], "garbage", *lines[5:]], "row 6"),
        (lambda lines: [line.replace("GET /", "GET /v2/") for line in lines], "no request can be used"),
    ],
)
def test_a_log_that_would_be_misread_is_refused(run, tmp_path, spoil, message):
    with pytest.raises(queuesight.InputError, match=message):
        told(queuesight.replay, logs.write(tmp_path / "access.log", spoil(list(logs.nginx(run[0][:50])))))
