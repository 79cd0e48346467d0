"""Helpers for the tests of delivery between simulated nodes."""

from overlayd.node.api import Event
from overlayd.wire.fragments import FragmentRun

# Node 0 reaches 3 through 1, and has a slower way through 2.
DIAMOND = {(0, 1): 10, (1, 3): 10, (0, 2): 40, (2, 3): 40}


def numbered(count, size=0):
    return [b"%d" % number + bytes(size) for number in range(count)]


def stream(simulator, source, payloads, gap_s=0.0, options=None):
    for data in payloads:
        simulator.publish(source, Event(b"news", data), options)
        simulator.run(gap_s)


def isolate(simulator, host):
    simulator.cuts = {pair for other in simulator.hosts for pair in ((host.site, other.site), (other.site, host.site))}


class Sieve:
    """Loses fragments after their link has acknowledged them, as a relay that dies does."""

    def __init__(self, host, loses=lambda flags, number, index: False):
        self.loses = loses
        self.passed = []  # the flags, batch number and index of each fragment
        self._on_fragments, host.node.on_fragments = host.node.on_fragments, self._sift

    def _sift(self, run):
        for place in range(run.length):
            fragment = run.flags, run.number, run.first + place
            if not self.loses(*fragment):
                self.passed.append(fragment)
                data = run.data[place * run.step : (place + 1) * run.step] if run.length > 1 else run.data
                batch = run.flags, run.source, run.number, run.total, run.seq_distance
                self._on_fragments(FragmentRun(*batch, run.first + place, 1, len(data), data))
