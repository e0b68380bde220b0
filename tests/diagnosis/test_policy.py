"""The policy, given findings that no tracker made."""

import pytest

from queuesight.diagnosis.policy import alerts_among, apply_policy
from queuesight.diagnosis.settings import DriftSettings
from queuesight.diagnosis.subjects import Finding
from queuesight.estimation.estimate import Change


def run(quantity, ratios, window, condition="healthy", error=0.01, **settings):
    """The seconds from the change to each event, with its kind; and the last cases."""
    cases, told = {}, []
    for i, ratio in enumerate(ratios, 1):
        changes = (Change(0, ratio - 1, 0.0, error, window, {}),)
        finding = Finding(f"x.{quantity}", quantity, changes, 1.0, ratio, ratio, error, 1.0, True)
        cases, events = apply_policy(cases, [finding], condition, DriftSettings(**settings), i * window, window)
        told += [(event.time, event.kind) for event in events]
    return told, cases


@pytest.mark.parametrize(
    ("quantity", "ratio", "condition", "seconds"),
    [
        ("cpu", 2.5, "healthy", 180),
        ("demand", 1.3, "overloaded", 240),
        ("cost", 1.3, "overloaded", 300),
        ("delay", 1.3, "slow", 300),
        ("demand", 1.3, "healthy", 360),
        ("delay", 1.3, "healthy", 480),
        ("cost", 1.3, "slow", 720),
        ("demand", 0.5, "slow", 900),
        ("background", 1.3, "overloaded", 3600),
    ],
)
@pytest.mark.parametrize("window", [15, 60])
def test_a_hold_is_the_same_time_at_any_window(quantity, ratio, condition, seconds, window):
    assert run(quantity, [ratio] * (4000 // window), window, condition)[0] == [(seconds, "drift")]


@pytest.mark.parametrize(("revised", "since"), [(540, 540), (900, 600)])
def test_a_hold_counts_from_the_latest_dating_or_from_when_the_change_was_found_if_that_is_sooner(revised, since):
    cases, told = {}, []
    for time in range(600, 1500, 60):
        changes = (Change(0, 0.3, 0.0, 0.01, 60 if time == 600 else min(revised, time), {}),)
        finding = Finding("x.demand", "demand", changes, 1.0, 1.3, 1.3, 0.01, 1.0, True)
        cases, events = apply_policy(cases, [finding], "healthy", DriftSettings(), time, 60)
        told += [(event.since, event.time) for event in events]
    assert told == [(since, since + 300)]


def test_nothing_is_cheaper_during_an_overload():
    assert run("demand", [0.5] * 60, 60, "overloaded")[0] == []


def test_for_is_the_whole_hold_of_a_dearer_request_and_the_least_of_any_other():
    assert run("demand", [1.3] * 30, 30, **{"for": 2})[0] == [(60, "drift")]
    assert run("delay", [1.3] * 30, 30, **{"for": 2})[0] == [(480, "drift")]
    assert run("delay", [1.3] * 30, 30, **{"for": 20})[0] == [(600, "drift")]


def test_an_alert_outlasts_a_dip_and_clears_under_half_the_tolerance():
    told, cases = run("demand", [1.3] * 8 + [1.0] + [1.1] * 5 + [1.05] * 3, 60)
    assert (told, cases) == ([(360, "drift"), (960, "drift_cleared")], {})


def test_a_change_that_is_within_its_error_of_the_tolerance_waits():
    told, cases = run("demand", [1.17] * 30, 60, error=0.1)
    assert (told, list(cases), alerts_among(cases)) == ([], ["x.demand"], {})


def test_a_change_that_goes_away_first_is_set_aside():
    assert run("demand", [1.3] * 4 + [1.0] * 3, 60)[0] == [(360, "set_aside")]
