"""`make bench-faults` plays a thousand of these."""

import pytest

from tests.support.faults import play


@pytest.mark.parametrize("seed", range(4))
def test_after_random_faults_every_window_and_event_is_there_or_counted_as_lost(tmp_path, seed):
    assert play(tmp_path, seed)["windows"] > 20
