from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from overlayd.node.timers import NEVER, Timer, Timers


def test_a_timer_that_raises_takes_no_other_with_it():
    timers, fired = Timers(), []
    Timer(timers, "faulty", lambda: 1 / 0).by(1)
    Timer(timers, "sound", lambda: fired.append(True)).by(2)
    with pytest.raises(ZeroDivisionError, match="faulty"):
        timers.run(5)
    timers.run(5)
    assert (fired, timers.next_us()) == ([True], NEVER)


def test_a_timer_that_is_put_off_again_and_again_piles_nothing_up():
    timers = Timers()
    Timer(timers, "soon", print).at(1)
    timer = Timer(timers, "later", print)
    for due_us in range(10, 1000):
        timer.cancel()
        timer.by(due_us)
    assert len(timers._heap) == 2


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.sampled_from(["at", "by", "cancel", "run"]), st.integers(0, 2), st.integers(0, 9))))
def test_timers_fire_once_when_due_and_in_order(steps):
    timers, fired, model = Timers(), [], {}  # the model keeps the order of setting
    each = [Timer(timers, "", partial(fired.append, number)) for number in range(3)]
    for step, number, time_us in steps:
        if step == "run":
            due = sorted((key for key in model if model[key] <= time_us), key=model.get)
            timers.run(time_us)
            assert fired == due
            model = {key: due_us for key, due_us in model.items() if key not in due}
            fired.clear()
        elif step == "cancel":
            each[number].cancel()
            model.pop(number, None)
        else:
            getattr(each[number], step)(time_us)
            if time_us < model.get(number, NEVER) or (step == "at" and time_us != model[number]):
                model.pop(number, None)
                model[number] = time_us
    assert timers.next_us() == min(model.values(), default=NEVER)
