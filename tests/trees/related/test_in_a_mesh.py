"""The algorithms as a node runs them: on its own view, in slices, in the simulator."""

from itertools import combinations

import pytest

from overlayd.node.api import Event, Options
from overlayd.trees.algorithms import ALGORITHMS
from tests.meshes import pinned, received, subscribe, warnings
from tests.trees.related.test_validity import RELATED

RELAY = 5


@pytest.fixture
def mesh():
    """A source and four subscribers that take 20 ms to send an event, and a fast relay with a price."""
    links = dict.fromkeys(combinations(range(6), 2), 10)
    simulator = pinned(
        links, uplink_bps=1e9, config={"uplink_bps": 440e3}, configs={RELAY: {"uplink_bps": 1e9, "price": 1}}
    )
    subscribe(simulator, simulator.hosts[1:RELAY])
    return simulator


def publish(mesh, options, count):
    for number in range(count):
        mesh.publish(mesh.hosts[0], Event(b"news", bytes([number]) * 1000), options)
        mesh.run(0.5)


@pytest.mark.parametrize(("bound_ms", "paid_copies", "in_reach"), [(200, 0, True), (54, 3, True), (20, 4, False)])
def test_a_source_pays_only_as_its_bound_needs_and_says_when_that_is_out_of_reach(
    mesh, bound_ms, paid_copies, in_reach
):
    options, counters = Options(delay_bound_us=1000 * bound_ms), mesh.hosts[RELAY].node.context.counters
    publish(mesh, options, 3)  # the first events leave while the search goes on
    before = counters["fragments_forwarded"]
    publish(mesh, options, 1)
    assert counters["fragments_forwarded"] - before == paid_copies
    assert all(len(received(host)) == 4 for host in mesh.hosts[1:RELAY])
    assert any("out of reach" in text for text in warnings(mesh.hosts[0])) != in_reach


@pytest.mark.parametrize("name", [name for name in RELATED if ALGORITHMS[name].in_daemon and name != "min-cost"])
def test_a_stream_goes_on_through_the_death_of_a_node(mesh, name):
    publish(mesh, Options(algorithm=name), 3)
    mesh.kill(mesh.hosts[1])
    publish(mesh, Options(algorithm=name), 12)
    assert all(len(received(host)) == 15 for host in mesh.hosts[2:RELAY])
    assert not any("algorithm" in text or name in text for text in warnings(mesh.hosts[0]))
