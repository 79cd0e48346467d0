"""Receivers chosen anew for each event, from far more sets than any cache holds."""

from random import Random
from statistics import fmean

import pytest

from overlayd.node.api import Delivery, Event, Options
from tests.meshes import joined, subscribe


@pytest.mark.parametrize("encoding", ["list", "bloom"])
def test_each_event_has_other_receivers_and_few_trees_are_planned(encoding):
    simulator = joined(14, uplink_bps=20e6)
    source, *others = simulator.hosts
    subscribe(simulator, others)
    shortest_ms = {path.name: path.delay_ms for path in source.node.path_statuses()}
    due, came, stretches = {host: [] for host in others}, {host: [] for host in others}, []

    def on_notice(host, notice):
        for event in notice.events if isinstance(notice, Delivery) else ():
            came[host].append(event.data)
            stretches.append((simulator.now_us - int(event.data)) / 1000 - shortest_ms[host.name])

    simulator.on_notice, rng, counters = on_notice, Random(1), source.node.context.counters
    for _ in range(600):
        chosen, data = rng.sample(others, rng.randint(1, 6)), b"%d" % simulator.now_us
        for host in chosen:
            due[host].append(data)
        to = frozenset(host.name for host in chosen)
        simulator.publish(source, Event(b"news", data), Options(to=to, encoding=encoding))
        simulator.run(0.001)
    simulator.run(1)
    assert came == due
    assert counters["plans"] < 40
    assert counters["fragments_repaired"] == 0
    assert fmean(stretches) < 3
