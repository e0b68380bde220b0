"""The solver against queueing theory, its own laws, and the simulator."""

import math
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.stats import poisson

from queuesight.solver.equilibrium import solve_rows
from queuesight.solver.means import Solution
from queuesight.solver.open_network import solve_open_rows
from queuesight.solver.sensitivity import differences
from queuesight.solver.solution import solve
from tests.support.models import chain, network_of, simulated, solved, tier


def erlang_c(servers, load):
    last = load**servers / math.factorial(servers) * servers / (servers - load)
    return last / (sum(load**n / math.factorial(n) for n in range(servers)) + last)


@pytest.mark.parametrize("utilization", [0.01, 0.5, 0.9, 0.99])
@pytest.mark.parametrize("servers", [1, 2, 16])
@pytest.mark.parametrize("how", ["ps", "fcfs", "threads"])
def test_m_m_c(how, servers, utilization):
    rate = utilization * servers / 0.02
    if how == "threads":
        model = tier({"api": {"rate": rate, "delay": 0.02}}, threads=servers)
    else:
        model = tier({"api": {"rate": rate, "demand": 0.02}}, cores=servers, discipline=how)
    wait = erlang_c(servers, rate * 0.02) / (servers / 0.02 - rate)
    assert solved(model)["api.latency"] == approx(0.02 + wait, rel=1e-6)


@pytest.mark.parametrize("scv", [0, 0.25, 4, 20])
def test_pollaczek_khinchine_with_two_classes(scv):
    entries = {"a": {"rate": 30, "demand": 0.01, "scv": scv}, "b": {"rate": 10, "demand": 0.05}}
    wait = (30 * 0.01**2 * (1 + scv) + 10 * 0.05**2 * 2) / (2 * (1 - 0.8))
    result = solved(tier(entries, discipline="fcfs"))
    assert (result["a.latency"], result["b.latency"]) == approx((0.01 + wait, 0.05 + wait), rel=1e-6)


def test_processor_sharing_stretches_every_class_alike_whatever_its_variability():
    entries = {"a": {"rate": 30, "demand": 0.01, "scv": 9}, "b": {"rate": 6, "demand": 0.05}}
    result = solved(tier(entries, background=0.15))
    assert (result["a.latency"], result["b.latency"], result["cpu.busy"]) == approx((0.04, 0.2, 0.75), rel=1e-6)


@pytest.mark.parametrize("users", [1, 5, 40, 150])
def test_machine_repairman(users):
    weights = [math.perm(users, n) * 0.02**n for n in range(users + 1)]
    throughput = (1 - 1 / sum(weights)) / 0.02
    result = solved(tier({"api": {"users": users, "think": 1, "demand": 0.02}}))
    assert (result["api.throughput"], result["api.latency"]) == approx((throughput, users / throughput - 1), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("users", [(12, 0), (3, 4), (20, 1)])
def test_closed_product_form_network_against_exact_mean_value_analysis(users):
    demands, think = np.array([[0.03, 0.01], [0.005, 0.08]]), np.array([0.2, 0.5])

    def times(population, k):
        return demands[k] * (1 + queues((population[0] - (k == 0), population[1] - (k == 1))))

    @cache
    def queues(population):
        each = [
            n * times(population, k) / (think[k] + times(population, k).sum()) for k, n in enumerate(population) if n
        ]
        return sum(each, np.zeros(2))

    fronts = {
        name: {"users": users[k], "think": think[k], "demand": demands[k, 0], "calls": {f"{name}2": 1}}
        for k, name in enumerate("ab")
    }
    result = solved(
        chain(("web", {}, None, fronts), ("db", {}, None, {"a2": {"demand": 0.01}, "b2": {"demand": 0.08}}))
    )
    for k, name in enumerate("ab"):
        if users[k]:
            assert result[f"{name}.latency"] == approx(times(users, k).sum(), rel=1e-6)


def two_tiers(front, back, threads=(None, None), load=None, scv=1):
    entry = {"demand": 0.01, "delay": 0.02, "calls": {"query": 1.5}} | (load or {"rate": 25})
    return chain(
        ("web", front, threads[0], {"page": entry}), ("db", back, threads[1], {"query": {"demand": 0.016, "scv": scv}})
    )


SHARED = two_tiers({}, {}, (6, 2), {"rate": 18})
SHARED["tasks"]["db"]["processor"] = "web"
MIXED = tier({"page": {"rate": 30, "demand": 0.01}, "batch": {"users": 3, "think": 0.1, "demand": 0.03}}, threads=4)


@pytest.mark.parametrize(
    ("model", "tolerance"),
    [
        pytest.param(two_tiers({"cores": 0.5}, {"cores": 1.5}), 0.04, id="fractional cores"),
        pytest.param(
            tier({"page": {"rate": 130, "demand": 0.01, "scv": 5}}, cores=2, discipline="fcfs"),
            0.08,
            id="variable fcfs",
        ),
        pytest.param(
            tier({"page": {"users": 30, "think": 0.5, "demand": 0.01, "scv": 6}}, discipline="fcfs"),
            0.12,
            id="closed fcfs",
        ),
        pytest.param(two_tiers({}, {"discipline": "delay"}, (4, None)), 0.04, id="delay processor"),
        pytest.param(two_tiers({"replicas": 3}, {"replicas": 2}, (4, 2), {"rate": 50}), 0.05, id="replicas"),
        pytest.param(two_tiers({"background": 0.4}, {"cores": 2, "background": 0.8}), 0.04, id="background"),
        pytest.param(two_tiers({}, {}, (3, 1), {"users": 25, "think": 0.6}), 0.07, id="closed pools"),
        pytest.param(SHARED, 0.1, id="shared processor"),
        pytest.param(MIXED, 0.08, id="mixed load"),
    ],
)
def test_against_the_simulator(model, tolerance):
    ours, truth = solved(model), simulated(model, 6000)
    assert ours["page.latency"] == approx(truth["page.latency"], rel=tolerance)
    for address in truth:
        if address.endswith((".throughput", ".busy")):
            assert ours[address] == approx(truth[address], rel=0.03)


@st.composite
def layered(draw):
    """Two or three tiers, with open or closed load that may be past saturation."""
    depth, times = draw(st.integers(2, 3)), st.floats(0.001, 0.05)
    load = draw(
        st.sampled_from([{"rate": 5.0}, {"rate": 40.0}, {"users": 8, "think": 0.3}, {"users": 60, "think": 0.5}])
    )
    tiers = []
    for i in range(depth):
        entry = {"demand": draw(times), "delay": draw(st.just(0) | times)} | ({} if i else load)
        entry["calls"] = {f"e{i + 1}": draw(st.floats(0.2, 2))} if i + 1 < depth else {}
        processor = {"cores": draw(st.sampled_from([0.5, 1, 2, 4])), "replicas": draw(st.integers(1, 3))}
        tiers.append((f"t{i}", processor, draw(st.sampled_from([None, 1, 3, 16])), {f"e{i}": entry}))
    return chain(*tiers)


@given(layered())
def test_littles_law_and_flow_balance(model):
    result = solved(model)
    for i, task in enumerate(model["tasks"].values()):
        entry, flow = task["entries"][f"e{i}"], result[f"e{i}.throughput"]
        assert result[f"t{i}.busy"] == approx(flow * entry["demand"], rel=1e-6)
        for callee, count in entry["calls"].items():
            assert result[f"{callee}.throughput"] == approx(flow * count, rel=1e-6)
        if "users" in entry:
            assert flow * (entry["think"] + result["e0.latency"]) == approx(entry["users"], rel=1e-6)
        if "threads" not in task:
            assert result[f"t{i}.busy_threads"] == approx(flow * result[f"e{i}.latency"], rel=1e-6)


@given(layered(), st.sampled_from(["load", "e0.demand", "e1.demand"]))
def test_latency_rises_with_load_and_with_demand(model, what):
    network = network_of(model)
    more = network.with_load(network.values, 1.5)
    if what != "load":
        more = network.with_values({what: 1.5 * network.values[network.slots[what].place]})
    before, after = solve(network, np.array([network.values, more])).latency[:, 0]
    assert 0 < before <= after * (1 + 1e-6) < math.inf


@pytest.mark.parametrize("threads", [None, 8])
def test_smooth_and_finite_through_saturation(threads):
    network = network_of(two_tiers({}, {}, (threads, None)))
    factors = np.linspace(1, 3, 4001)
    solutions = [solve(network, network.with_load(network.values, factor)) for factor in factors]
    steps = np.diff(np.log([solution.latency[0] for solution in solutions]))
    assert 0 < steps.min() <= steps.max() < 0.1
    assert solutions[0].stable
    assert not solutions[-1].stable


def test_ten_thousand_users_reach_the_bottleneck_bound():
    result = solved(tier({"api": {"users": 10_000, "think": 5, "demand": 0.004, "delay": 0.5}}, threads=1000, cores=4))
    assert result["api.throughput"] == approx(1000, rel=1e-3)


def test_a_thousand_threads_follow_erlangs_formula():
    blocked = 1.0
    for n in range(1, 1001):
        blocked = 970 * blocked / (n + 970 * blocked)
    wait = blocked / (1 - 0.97 * (1 - blocked)) / 30
    assert solved(tier({"api": {"rate": 970, "delay": 1}}, threads=1000))["api.latency"] == approx(1 + wait, rel=1e-6)


def test_two_hundred_entries_in_a_row_add_up():
    tiers = [
        (f"t{i}", {}, None, {f"e{i}": {"demand": 0.01, "calls": {f"e{i + 1}": 1} if i < 199 else {}}})
        for i in range(200)
    ]
    tiers[0][3]["e0"]["rate"] = 50
    assert solved(chain(*tiers))["e0.latency"] == approx(200 * 0.02, rel=1e-6)


def open_model(seed):
    """With rows of its values, from idle to overloaded."""
    rng = np.random.default_rng(seed)

    def processor():
        cores = rng.choice([0.5, 1, 2.5, 8, 300])
        quota = {"quota": cores / 2} if rng.random() < 0.4 else {}
        return {"cores": cores, "replicas": int(rng.integers(1, 4)), "background": cores / 20} | quota

    def entry(**more):
        return {"demand": rng.uniform(0.001, 0.01), "delay": rng.uniform(0, 0.02)} | more

    threads = rng.choice([None, 12, 40])
    network = network_of(
        chain(
            (
                "web",
                processor(),
                threads,
                {"a": entry(rate=9, calls={"c": 1.5}), "b": entry(rate=3, calls={"c": 1, "d": 2})},
            ),
            ("db", processor(), threads, {"c": entry(), "d": entry(rate=2)}),
            ("idle", {"discipline": "delay"}, None, {"e": entry()}),
        )
    )
    rows = np.array([network.with_load(network.values, factor) for factor in np.geomspace(0.01, 100, 30)])
    rows[::2, network.spans["companions"]], rows[::3, network.spans["log_wait_factor"]] = 1.5, 0.3
    return network, rows, threads


@pytest.mark.parametrize("seed", range(20))
def test_the_closed_form_for_open_models_agrees_with_the_general_solver(seed):
    network, rows, threads = open_model(seed)
    general, quick = Solution(*map(np.zeros_like, solve(network, rows))), solve(network, rows)
    pools = np.zeros((len(rows), len(network.tasks)), bool)
    solve_rows(network.shape, rows, np.arange(len(rows)), pools.copy(), general.measurements, *general[3:])
    assert quick.measurements == approx(general.measurements, rel=0.01 if threads else 1e-7)
    assert quick.offered[:, :3] == approx(general.offered[:, :3])
    assert 0 not in solve_open_rows(network.shape, rows, general.measurements, general.cpu_time, general.offered, pools)


def test_a_derivative_counts_the_wait_for_a_busy_pool():
    network = network_of(tier({"api": {"rate": 40, "delay": 0.02}}, threads=1))
    delay, latency = network.places(["api.delay"]), network.places(["api.latency"])
    change = differences(network, network.values[None], delay, np.array([2e-7]))[..., latency]
    assert change.item() / 1e-5 == approx(1 / (1 - 0.8), rel=0.01)  # of R = S / (1 − λ S), in logarithms


@pytest.mark.parametrize("threads", [2, 3, 5, 8, 12, 20, 50])
def test_leaving_out_a_slack_pool_keeps_erlangs_latency(threads):
    network = network_of(tier({"api": {"rate": 15, "delay": 0.1}}, threads=threads))
    queued = poisson.pmf(threads, 1.5) / (1 - 1.5 / threads)
    wait = queued / (queued + poisson.cdf(threads - 1, 1.5)) * 0.1 / (threads - 1.5)
    solution = solve(network, network.values)
    assert solution.latency.item() == approx(0.1 + wait, rel=1e-3)
    assert solution.utilization[-1] == approx(1.5 / threads, rel=1e-3)
