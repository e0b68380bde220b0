import threading

import pytest

from queuesight.common.budget import OverBudget, check, within


def test_one_thread_serves_step_after_step_and_one_that_was_given_up_serves_no_more():
    [usual] = {within(60, threading.current_thread)[0] for _ in range(3)}
    released = threading.Event()
    with pytest.raises(OverBudget):
        within(0.01, released.wait)
    assert within(60, threading.current_thread)[0] is not usual
    released.set()
    usual.join(60)
    assert not usual.is_alive()
    within(60, check)
