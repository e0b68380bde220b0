from queuesight.demo.story import CYCLE, HISTORY, OUTAGE, RELEASE, SERVICE, SURGE, demo_config, window_at
from queuesight.monitor.monitor import Monitor
from tests.support.models import START, events


def test_every_round_tells_the_whole_story():
    config = demo_config()
    monitor = Monitor(SERVICE, config.services[SERVICE], config.window)
    reports = [monitor.step(window_at(monitor.network, n, START, config.window)) for n in range(-HISTORY, 3 * CYCLE)]
    for start in range(HISTORY, len(reports), CYCLE):
        told = reports[start : start + CYCLE]
        surge, release, outage = (told[chapter.stop - 1] for chapter in (SURGE, RELEASE, OUTAGE))
        assert (surge.suspects[0].subject.endswith(".rate"), surge.drift) == (True, [])
        assert (release.suspects[0].subject, release.drift) == ("query.demand", ["query.demand"])
        assert (outage.condition, outage.suspects[0].subject) == ("overloaded", "query.demand")
        assert [event.subject for _, event in events(told, "drift")] == ["query.demand"] * 2
        assert (told[-1].condition, told[-1].drift) == ("healthy", [])
