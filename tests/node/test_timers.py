import pytest

from overlayd.node.timers import NEVER, Timer, Timers


def test_a_timer_that_raises_takes_no_other_with_it():
    timers, fired = Timers(), []
    Timer(timers, "faulty", lambda: 1 / 0).by(1)
    Timer(timers, "sound", lambda: fired.append(True)).by(2)
    with pytest.raises(ZeroDivisionError, match="faulty"):
        timers.run(5)
    timers.run(5)
    assert (fired, timers.next_us()) == ([True], NEVER)
