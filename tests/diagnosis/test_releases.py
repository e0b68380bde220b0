"""Versions that come and go."""

from dataclasses import replace

import pytest

from tests.support.models import ONE_QUEUE, events, noisy_windows, track


def reports_of(versions, demands):
    windows = noisy_windows(ONE_QUEUE, [{"api.demand": demand} for demand in demands])
    windows = [replace(w, versions={"cpu": tuple(v)} if v else {}) for w, v in zip(windows, versions, strict=True)]
    return track(ONE_QUEUE, windows, releases={"cpu": "version"})


@pytest.mark.slow
def test_a_missed_scrape_is_no_release_and_a_rollback_is_one():
    versions = ["a", "a", "", "a", "ab", "a", "ab", "b", "b", "b", "b", "a"]
    reports = reports_of(versions, [0.01] * len(versions))
    assert [i for i, _ in events(reports, "release")] == [4, 11]
    assert [reports[i].versions["cpu"] for i in (5, 10)] == [["a", "b"], ["b"]]


@pytest.mark.slow
def test_a_drift_names_the_release_that_it_follows_and_not_one_long_past():
    for onset, named in ((42, True), (190, False)):
        reports = reports_of(["a"] * 40 + ["b"] * 170, [0.01] * onset + [0.016] * (210 - onset))
        [(_, drift)] = events(reports, "drift")
        assert ("follows the release of version b of cpu" in drift.detail) == named
