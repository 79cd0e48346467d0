"""Which objects a garbage collection has to visit."""

import gc
import weakref
from itertools import count

import pytest

from overlayd.daemon import garbage
from tests.meshes import chain


class Cycle:
    def __init__(self):
        self.itself = self


@pytest.fixture
def collect(monkeypatch):
    """Makes a collector for which every full collection is a long one."""
    thresholds, callbacks = gc.get_threshold(), gc.callbacks[:]
    monkeypatch.setattr(garbage, "FREEZE_AFTER_NS", -1)
    monkeypatch.setattr(garbage, "QUIET_GROWTH_BLOCKS", 5000)
    yield garbage.Collector
    gc.callbacks[:] = callbacks
    gc.set_threshold(*thresholds)
    gc.unfreeze()


def test_a_growing_heap_is_frozen_as_it_grows(collect):
    collect(lambda: 0)
    kept = [[] for _ in range(200_000)]
    assert len(gc.get_objects()) < len(kept) // 5


@pytest.mark.parametrize("is_quiet", [True, False])
def test_frozen_cycles_are_collected_while_no_events_flow(collect, is_quiet):
    collector = collect((lambda: 0) if is_quiet else count().__next__)
    cycles = [Cycle() for _ in range(20_000)]
    gc.collect()
    first = weakref.ref(cycles[0])
    del cycles
    collector.review()
    assert (first() is None) == is_quiet


def test_a_closed_link_and_its_queues_are_freed_without_a_collection():
    simulator = chain(3)
    first, middle, _ = simulator.hosts
    part = weakref.ref(middle.node.links.by_peer[first.node.context.id].segments)
    simulator.kill(first)
    gc.disable()
    try:
        simulator.run(30)
        assert part() is None
    finally:
        gc.enable()
