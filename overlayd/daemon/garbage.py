"""Keeps Python's garbage collections short, whatever the size of the heap.

A full collection visits every object, and stops the node meanwhile. So when one has taken long, its survivors are
frozen, and later ones pass them by. A frozen object is still freed with its last reference, unless it is part of a
cycle. The whole heap is searched for those only after it has grown much, and if possible while no events flow.
"""

import gc
import sys
from collections.abc import Callable
from time import thread_time_ns

# Events make many short-lived objects and no cycles, so the default of 700 would collect for nothing.
THRESHOLDS = 2_000, 1, 2
FREEZE_AFTER_NS = 2_000_000
REVIEW_S = 30
# Growth in Python's memory blocks, of some 80 bytes each. A busy node's heap must also have doubled.
QUIET_GROWTH_BLOCKS = 200_000
BUSY_GROWTH_BLOCKS = 3_000_000


class Collector:
    """Takes over the collector's settings for the whole process. `traffic` gives a count that rises with any event."""

    def __init__(self, traffic: Callable[[], int]) -> None:
        self._traffic = traffic
        self._last_traffic = traffic()
        self._blocks = sys.getallocatedblocks()  # the fewest since the whole heap was last searched
        self._began_ns = 0
        _freeze()
        gc.set_threshold(*THRESHOLDS)
        gc.callbacks.append(self._on_collection)

    def review(self) -> None:
        """To be called every `REVIEW_S`."""
        former_traffic, self._last_traffic = self._last_traffic, self._traffic()
        is_quiet = self._last_traffic == former_traffic
        blocks = sys.getallocatedblocks()
        self._blocks = min(self._blocks, blocks)
        if blocks - self._blocks > (QUIET_GROWTH_BLOCKS if is_quiet else max(BUSY_GROWTH_BLOCKS, self._blocks)):
            gc.unfreeze()
            gc.collect()
            _freeze()
            self._blocks = sys.getallocatedblocks()

    def _on_collection(self, phase: str, info: dict[str, int]) -> None:
        if info["generation"] < 2:
            return
        if phase == "start":
            self._began_ns = thread_time_ns()
        elif thread_time_ns() - self._began_ns > FREEZE_AFTER_NS:
            gc.freeze()


def _freeze() -> None:
    gc.freeze()
    # Python puts a full collection off until the old objects have grown by a quarter. This resets its count of them.
    gc.collect()
