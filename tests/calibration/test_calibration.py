"""The batch estimators, against the simulator and exact formulas."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.linalg import expm

from queuesight.calibration.batch import gather
from queuesight.calibration.methods import calibrate
from queuesight.calibration.phase_type import log_densities, shapes
from queuesight.calibration.problem import Unsuitable
from queuesight.common.window import Window
from queuesight.simulator.simulation import simulate
from tests.support.models import (
    DEMANDS,
    TWO_TIERS,
    chain,
    guessing,
    network_of,
    noisy_windows,
    simulated_windows,
    tier,
)

TRUTH = [0.008, 0.02, 0.01]
LOADS = [{"browse.rate": 15 + 11 * (i % 5), "buy.rate": 5 + 4 * (i % 7)} for i in range(70)]


def problem_of(model, tracked, windows=(), requests=()):
    network = network_of(guessing(model, dict.fromkeys(tracked, 0.001)))
    return gather(network, lambda _: tuple(tracked), windows, requests, 30)[0]


@pytest.fixture(scope="module")
def recording():
    return simulated_windows(TWO_TIERS, LOADS)


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [("least-squares", 0.04), ("single-qp", 0.04), ("nested-qp", 0.04), ("utilization", 0.06), ("auto", 0.04)],
)
def test_window_methods_find_the_demands_within_their_intervals(recording, method, tolerance):
    estimate = calibrate(problem_of(TWO_TIERS, DEMANDS, recording), method)
    low, high = estimate.interval()
    assert estimate.values == approx(TRUTH, rel=tolerance)
    assert (np.abs(estimate.values - TRUTH) < high - low).all()
    assert (high - low < 0.2 * estimate.values).all()


def test_auto_says_what_it_chose_and_passes_over_a_method_that_fails(recording):
    spoiled = list(recording)
    for i in range(3, 50, 6):
        spoiled[i] = replace(spoiled[i], values={**spoiled[i].values, "web.busy": 1.9})
    estimate = calibrate(problem_of(TWO_TIERS, DEMANDS, spoiled), "auto")
    assert estimate.method in ("least-squares", "nested-qp")
    assert estimate.values == approx(TRUTH, rel=0.05)
    assert set(estimate.outliers) >= {spoiled[i].time for i in range(3, 50, 6)}
    assert f"auto chose {estimate.method}" in estimate.notes[0]


@pytest.mark.parametrize("position", range(6))
def test_nested_qp_names_the_outlier_wherever_it_is(position):
    changes = [dict(load) for load in LOADS[:6]]
    changes[position] |= {"browse.demand": 0.016, "query.demand": 0.004}
    problem = problem_of(TWO_TIERS, DEMANDS, noisy_windows(TWO_TIERS, changes, 0.005))
    nested, single = calibrate(problem, "nested-qp"), calibrate(problem, "single-qp")
    assert nested.outliers == (problem.windows[position].time,)
    assert nested.values == approx(TRUTH, rel=0.02)
    assert single.values != approx(TRUTH, rel=0.05)


def test_nested_qp_gives_the_feasible_range_of_what_the_data_leaves_open():
    model = chain(
        ("web", {}, None, {"page": {"rate": 10, "demand": 0.01, "calls": {"a": 1, "b": 2}}}),
        ("db", {}, None, {"a": {"demand": 0.02}, "b": {"demand": 0.01}}),
    )
    windows = noisy_windows(
        model, [{"page.rate": rate} for rate in (5, 10, 15, 20)], 0, signals=["page.latency", "web.busy", "db.busy"]
    )
    low, high = calibrate(problem_of(model, ["page.demand", "a.demand", "b.demand"], windows), "nested-qp").interval()
    assert low == approx([0.01, 0, 0], abs=1e-5)
    assert high == approx([0.01, 0.04, 0.02], abs=1e-5)


def seidmann_case(servers):
    demands = np.array([0.01, 0.06])
    model = chain(
        ("web", {"cores": servers[0]}, None, {"page": {"rate": 1, "calls": {"query": 1}}}),
        ("db", {"cores": servers[1]}, None, {"query": {}}),
    )

    def latency(rate):
        return float(
            np.sum(demands * (np.array(servers) - 1) / servers + demands / servers / (1 - rate * demands / servers))
        )

    rates = np.linspace(0.1, 0.93, 12) * servers[1] / 0.06
    return problem_of(
        model,
        ["page.demand", "query.demand"],
        [Window(i, {"page.rate": r, "page.latency": latency(r)}) for i, r in enumerate(rates)],
    )


@pytest.mark.parametrize("servers", [(1, 2), (1, 3), (1, 4), (1, 5), (4, 1), (2, 8)])
def test_gray_box_inverts_seidmanns_formula(servers):
    assert calibrate(seidmann_case(servers), "gray-box").values == approx([0.01, 0.06], rel=0.01)


def test_gray_box_infers_servers_that_give_the_true_capacity():
    estimate = calibrate(replace(seidmann_case((1, 3)), infer_servers=True), "gray-box")
    servers = np.array(list(estimate.servers.values()))
    assert servers.max() > 1
    assert (estimate.values / servers).max() == approx(0.06 / 3, rel=0.02)
    assert estimate.values.sum() == approx(0.07, rel=0.05)


def test_gray_box_reports_a_tie_between_tiers():
    estimate = calibrate(seidmann_case((2, 2)), "gray-box")
    assert any("web and db tie" in note for note in estimate.notes)
    assert (estimate.interval()[0] <= 0.01).all()
    assert (estimate.interval()[1] >= 0.06).all()


def logged(scv=1, discipline="fcfs"):
    model = tier(
        {"a": {"rate": 2, "demand": 0.1, "scv": scv}, "b": {"rate": 1, "demand": 0.4, "scv": scv}},
        discipline=discipline,
    )
    network = network_of(model)
    requests = simulate(network, network.values[None], 4000, 1, log=True, warm_up=0).requests(1.7e9)
    return problem_of(model, ["a.demand", "b.demand"], requests=requests)


@pytest.mark.slow
@pytest.mark.parametrize("scv", [0.25, 1, 3])
@pytest.mark.parametrize(
    ("method", "tolerance"), [("departures", 0.06), ("max-likelihood", 0.08), ("response-regression", 0.25)]
)
def test_request_methods_find_the_demands_from_latencies_alone(method, tolerance, scv):
    assert calibrate(logged(scv), method).values == approx([0.1, 0.4], rel=tolerance)


def test_departures_reads_constant_service_times_exactly_and_auto_prefers_it():
    estimate = calibrate(logged(scv=0), "auto")
    assert (estimate.method, estimate.values) == ("departures", approx([0.1, 0.4], rel=1e-4))


def density(scv, means, counts, time):
    row = np.array([[*counts, *[0] * len(counts)]], float)
    return log_densities(shapes(np.array(scv, float)), np.tile(np.array(means, float), 2), row, np.array([time], float))


@pytest.mark.parametrize("queue", [1, 2, 7, 300, 900])
@pytest.mark.parametrize("stretch", [0.05, 1, 6])
@pytest.mark.slow
def test_the_likelihood_is_exact_with_equal_rates_long_queues_and_far_tails(queue, stretch):
    time = 0.2 * queue * stretch
    logs, slopes = density([1, 1], [0.2, 0.2], [queue // 2, queue - queue // 2], time)
    assert logs[0] == approx(stats.gamma.logpdf(time, queue, scale=0.2), abs=1e-5)
    assert slopes.sum() == approx(time / 0.2 - queue, abs=1e-3)


@pytest.mark.parametrize("time", [0.05, 1.0, 12.0])
def test_the_likelihood_agrees_with_the_papers_matrix_exponential(time):
    p = (1 + np.sqrt(3 / 5)) / 2  # an scv of 4
    rates = [2 * p / 0.5, 2 * (1 - p) / 0.5, *[2 / 0.3] * 4, *[1 / 0.001] * 3]
    generator = np.diag(rates[:-1], 1) - np.diag(rates)
    generator[0, 1:3] = 0, rates[0]
    expected = np.array([p, 1 - p]) @ expm(generator * time)[:2, -1] * rates[-1]
    assert density([4, 0.5, 1], [0.5, 0.3, 0.001], [1, 2, 3], time)[0][0] == approx(np.log(expected), abs=1e-5)


def test_a_method_says_what_it_lacks(recording):
    def without(quantity):
        return problem_of(
            TWO_TIERS,
            DEMANDS,
            [Window(w.time, {a: v for a, v in w.values.items() if quantity not in a}) for w in recording],
        )

    for problem, method, message in [
        (without("busy"), "utilization", "needs a CPU figure"),
        (without("db.busy"), "nested-qp", "db has none"),
        (without("latency"), "gray-box", "rates and a latency"),
        (without("busy"), "max-likelihood", "log of single requests"),
        (problem_of(TWO_TIERS, DEMANDS, requests=[(i, "buy", 0.1) for i in range(9)]), "departures", "a single tier"),
        (logged(discipline="ps"), "departures", "overtook another"),
        (logged(), "least-squares", "needs windows"),
    ]:
        with pytest.raises(Unsuitable, match=message):
            calibrate(problem, method)
