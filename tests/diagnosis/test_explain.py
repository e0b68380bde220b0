"""Shares of a change in latency, against queueing theory and the simulator."""

import json

import numpy as np
import pytest
from pytest import approx

import queuesight
from queuesight.diagnosis.explain.contrast import Contrast, Factor, measured_factors
from queuesight.diagnosis.explain.explanation import explanation_of
from queuesight.monitor.explaining import explain_present
from tests.support.models import (
    ONE_QUEUE,
    TWO_TIERS,
    monitor_of,
    network_of,
    noisy_windows,
    queue_window,
    simulated,
    simulated_windows,
    tier,
)
from tests.support.servers import cli


def explained(model, inputs, parameters, after=np.nan):
    network = network_of(model)
    start, unknown = network.values, np.full(len(network.entries), np.nan)
    factors = measured_factors(network, start, network.with_values(inputs))
    for address, value in parameters.items():
        added, place = np.zeros(len(start)), network.slots[address].place
        added[place] = value - start[place]
        factors.append(Factor(address, start[place], value, added))
    full = np.zeros(len(network.processors) + len(network.tasks), bool)
    return explanation_of(Contrast(network, start, factors, unknown, np.full_like(unknown, after), full))


def mm1(rate, demand):
    return demand / (1 - rate * demand)


def test_two_causes_share_what_they_cost_together_equally():
    found = explained(ONE_QUEUE, {"api.rate": 40}, {"api.demand": 0.02})
    traffic = (mm1(40, 0.01) - mm1(20, 0.01) + mm1(40, 0.02) - mm1(20, 0.02)) / 2
    assert found.mean.parts == approx({"traffic": traffic, "api.demand": mm1(40, 0.02) - mm1(20, 0.01) - traffic})
    assert {remedy.action: remedy.latency for remedy in found.remedies} == approx(
        {"rolling back the change in api": mm1(40, 0.01), "raising cpu from 1 to 2 replicas": mm1(20, 0.02)}
    )
    assert found.notes == ["the latency of api isn't measured, and those figures are by the model alone"]


def test_the_parts_of_many_causes_add_up():
    changes = {"browse.demand": 0.012, "buy.demand": 0.03, "buy.delay": 0.05, "query.demand": 0.015}
    found = explained(TWO_TIERS, {"browse.rate": 45, "db.replicas": 2}, changes)
    assert [split.unexplained for split in found.latencies.values()] == approx([0, 0], abs=1e-9)
    assert found.latencies["buy.latency"].parts["buy.delay"] == approx(0.02, rel=0.01)
    assert found.mean.parts["db.replicas"] < 0


def test_an_overload_that_never_happened_is_blamed_on_nobody():
    found = explained(ONE_QUEUE, {"api.rate": 5}, {"api.demand": 0.06})
    assert found.full is None
    assert found.mean.parts == approx(
        {"traffic": mm1(5, 0.01) - mm1(20, 0.01), "api.demand": mm1(5, 0.06) - mm1(5, 0.01)}
    )


def test_a_full_queue_is_shared_by_load_and_refused_traffic_is_no_relief():
    found = explained(ONE_QUEUE, {"api.rate": 50}, {"api.demand": 0.02}, after=4.0)
    queueing = 4.0 - mm1(20, 0.01) - 0.01
    assert (found.full, found.mean.parts["traffic"]) == ("cpu.cores", approx(queueing * 0.45 / 0.8, rel=1e-3))
    shed = explained(ONE_QUEUE, {"api.rate": 10}, {"api.demand": 0.1}, after=4.0)
    assert shed.mean.parts == approx({"traffic": 0, "api.demand": 4.0 - mm1(20, 0.01)}, abs=1e-6)
    assert shed.remedies[0].latency == approx(mm1(20, 0.01))


def test_an_overload_of_unknown_length_still_has_remedies_and_they_work():
    found = explained(TWO_TIERS, {"browse.rate": 180, "buy.rate": 60}, {})
    assert (found.mean, found.latencies, found.remedies[0].seconds) == (None, {}, None)
    assert found.advice == "Raising web from 1 to 3 replicas and db from 1 to 3 replicas ends the overload."
    model = json.loads(json.dumps(TWO_TIERS).replace('"rate": 30', '"rate": 180').replace('"rate": 10', '"rate": 60'))
    for processor in model["processors"].values():
        processor["replicas"] = 3
    means = simulated(model, 600)
    assert found.remedies[0].latency == approx(0.75 * means["browse.latency"] + 0.25 * means["buy.latency"], rel=0.1)


def test_the_present_is_explained_with_the_figures_of_its_suspects():
    usual = [{"browse.rate": 30 + i % 7, "buy.rate": 10 + i % 3} for i in range(60)]
    monitor = monitor_of(TWO_TIERS)
    for window in noisy_windows(TWO_TIERS, usual + [{"browse.rate": 60, "buy.rate": 20, "query.demand": 0.015}] * 6):
        report = monitor.step(window)
    found, seconds = (
        explain_present(monitor.setup, monitor.state, report),
        {s.subject: s.seconds for s in report.suspects},
    )
    assert seconds.keys() == {"query.demand", "browse.rate", "buy.rate"}
    assert found.mean.parts == approx(
        {"query.demand": seconds["query.demand"], "traffic": seconds["browse.rate"] + seconds["buy.rate"]}
    )
    assert found.causes["query.demand"].ratio == approx(1.5, rel=0.05)
    assert found.causes["traffic"].ratio == approx(report.traffic)
    assert abs(found.mean.unexplained) < 0.1 * (found.mean.after - found.mean.before)


def rows(windows):
    return [{"time": window.time, **window.values} for window in windows]


def test_two_simulated_sides_are_explained_with_the_figures_of_compare():
    config = queuesight.load({"version": 1, "services": {"shop": {"model": TWO_TIERS}}})
    usual = [{"browse.rate": 20 + 3 * (i % 7), "buy.rate": 6 + 2 * (i % 5)} for i in range(60)]
    before = rows(simulated_windows(TWO_TIERS, usual))
    after = rows(simulated_windows(TWO_TIERS, [{"browse.rate": 60, "buy.delay": 0.08}] * 30, seed=2))
    found, compared = queuesight.explain(config, before, after), queuesight.compare(config, before, after)
    assert found.causes["buy.delay"].ratio == compared.parameters["buy.delay"].ratio
    assert found.latencies["buy.latency"].parts["buy.delay"] == approx(0.05, rel=0.1)
    browse = found.latencies["browse.latency"]
    assert browse.parts == approx({"buy.delay": 0, "traffic": browse.after - browse.before}, abs=5e-4)
    with pytest.raises(queuesight.InputError, match="at least 5 windows with traffic, and there are 60 before and 2"):
        queuesight.explain(config, before, after[:2])
    with pytest.raises(queuesight.InputError, match="give both"):
        queuesight.explain(config, before)


def test_the_command_says_what_it_cannot_tell_apart(tmp_path, write_config):
    config = write_config(tier({"a|b": {"rate": 20, "demand": 0.01}}))
    for name, demand in (("before", 0.01), ("after", 0.02)):
        records = (queue_window(i, demand) for i in range(20))
        lines = (f"{r['time']},{r['api.rate']},{r['api.latency']}\n" for r in records)
        (tmp_path / name).write_text("time,a|b.rate,a|b.latency\n" + "".join(lines))
    text = cli("explain", config, tmp_path / "before", tmp_path / "after", "--format", "markdown", check=True).stdout
    assert "The mean request went from 12.8 ms to 35.7 ms." in text
    assert "| a\\|b | 12.8 | 35.7 | +22." in text
    assert "more CPU can't be told from a longer wait" in text
