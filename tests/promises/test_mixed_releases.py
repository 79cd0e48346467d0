"""Nodes of earlier releases in one mesh with today's."""

import asyncio
import contextlib
import itertools

import msgpack
import pytest

from overlayd.lab.bottlenecks import Shaper
from overlayd.node.api import Event, Options
from overlayd.wire import messages
from overlayd.wire.datagrams import VERSION
from tests import earlier_releases
from tests.meshes import chain, gaps, joined, pinned, received, subscribe, warnings
from tests.processes import PATIENCE_S, formed, until
from tests.streams import Stream as TimedStream

SIZES = (10, 3000, 200_000)


def id_of(host):
    return host.node.context.id


def test_a_link_speaks_the_lower_version_and_far_nodes_are_known_through_old_relays():
    near, middle, old, far = chain(4, old=[2]).hosts
    assert {link.name: link.version for link in middle.node.links.routed()} == {"n0": VERSION, "n2": 1}
    versions = {member.name: member.attributes.version for member in near.node.members.by_id.values()}
    assert versions == {"n0": VERSION, "n1": VERSION, "n2": 1, "n3": VERSION}
    assert far.node.members.speaks(id_of(near), 2) and not far.node.members.speaks(id_of(old), 2)


def test_attributes_of_a_later_release_cross_old_and_present_relays():
    simulator = chain(4, old=[1])
    later, *_, far = simulator.hosts
    encoded = msgpack.packb((*msgpack.unpackb(messages.encode(messages.Attributes(7))), *[0] * 40, "new"))
    later.node.members.own_interests._changes[messages.ATTRIBUTES_PATTERN, encoded] = 1
    simulator.run(2)
    assert (messages.ATTRIBUTES_PATTERN, encoded) in far.node.members.by_id[id_of(later)].interests


def test_fields_that_a_relay_does_not_know_survive_it():
    simulator = chain(3)
    later, relay, far = simulator.hosts
    held = later.node.members.own.advertisement
    news = held._replace(version=held.version + 1, base=held.version, unknown=("new", (1, b"2")))
    later.node.links.by_peer[id_of(relay)].send_control(messages.encode(news))
    simulator.run(0.5)
    newcomer = simulator.add(site=2, peers=[far])
    simulator.run_until(lambda: id_of(later) in newcomer.node.members.by_id)
    for host in far, newcomer:
        assert host.node.members.by_id[id_of(later)].advertisement.unknown == ("new", (1, b"2"))


@pytest.mark.parametrize(
    "options",
    [
        Options(),
        Options(encoding="bloom"),
        Options(paths=2),
        Options(paths=2, reliable=False),
        Options(priority="urgent"),
        Options(priority="bulk", paths=2),
    ],
    ids=["list", "bloom", "two paths", "two paths, best effort", "urgent", "bulk, two paths"],
)
def test_events_of_any_release_reach_all_once(options):
    simulator = joined(9, uplink_bps=10e6, old={site: site % 3 for site in range(9)}, settle_s=2)
    sources = simulator.hosts[:3]
    subscribe(simulator, simulator.hosts)
    sent = {source: [f"{source.name} {size}".encode().ljust(size) for size in SIZES] for source in sources}
    for source, payloads in sent.items():
        for data in payloads:
            simulator.publish(source, Event(b"news", data), options)
            simulator.run(0.5)
    simulator.run(3)
    for host in simulator.hosts:
        by_source = sorted(received(host), key=lambda data: data[:2])
        assert by_source == [data for source in sources if source is not host for data in sent[source]]
        assert not gaps(host)
    assert not [text for host in simulator.hosts for text in warnings(host) if "second way" not in text]


@pytest.mark.parametrize("old", [{0: 2}, {1: 2}, {1: 2, 2: 1}, {0: 1, 3: 2}, {0: 2, 1: 2, 3: 2}])
@pytest.mark.parametrize("fault", ["dies", "slows down"])
def test_every_event_arrives_when_a_relay_among_older_nodes_fails(old, fault):
    simulator = pinned({(0, 1): 10, (1, 3): 10, (0, 2): 30, (2, 3): 30, (3, 4): 10}, uplink_bps=10e6, old=old)
    source, relay, *others = simulator.hosts
    stream = TimedStream(simulator, source, others, 4000)
    stream.play(20, 0.5)
    if fault == "dies":
        simulator.kill(relay)
    else:
        relay.downlink = Shaper(400e3)
    stream.play(20, 3)
    simulator.run_until(lambda: all(len(stream.delays_ms(host)) == 70 for host in others), limit_s=10, step_s=0.5)


@pytest.mark.parametrize("release", [1, 2])
def test_no_plan_keeps_a_link_whose_closing_an_old_relay_passed_on(release):
    links = {(0, 1): 10, (1, 2): 10, (2, 3): 10, (2, 4): 10, (3, 4): 10}
    simulator = pinned(links, old={1: release})
    source, *others = simulator.hosts
    stream = TimedStream(simulator, source, others, 100)
    simulator.cuts.update({(2, 3), (3, 2)})
    simulator.run(40)  # until routing has forgotten the failure
    stream.play(10, 1)
    assert stream.worst_ms(others) < 50


class Stream:
    """Numbered events from one node, of several sizes and in both encodings."""

    def __init__(self, name, mesh):
        self.name, self.mesh, self.count = name, mesh, 0

    async def send(self):
        size, encoding = SIZES[self.count % 3], ("list", "bloom")[self.count % 2]
        await self.mesh.publish(self.name, b"%*d" % (size, self.count), encoding=encoding)
        self.count += 1

    async def check(self, subscription):
        assert [int((await subscription.next(PATIENCE_S)).data) for _ in range(self.count)] == list(range(self.count))
        assert not subscription.poll() and not subscription.missed


@pytest.mark.parametrize("release", [1, 2])
async def test_processes_of_both_releases_serve_each_other_through_a_rolling_upgrade(processes, release):
    """The ends stay, one of each release. All that they exchange crosses two relays, which are upgraded in turn."""
    old = earlier_releases.command(release)
    ends = (
        processes.start("old", "--choose-links", "false", command=old),
        processes.start("new", "--choose-links", "false"),
    )
    peers = [word for end in ends for word in ("--peer", end.listen)]
    relays = [processes.start(name, *peers, command=old) for name in ("left", "right")]
    await formed([*ends, *relays])

    async with contextlib.AsyncExitStack() as stack:
        meshes = [await stack.enter_async_context(end.connect()) for end in ends]
        streams = [Stream(end.name, mesh) for end, mesh in zip(ends, meshes, strict=True)]
        subscriptions = [await mesh.subscribe(stream.name) for mesh, stream in zip(meshes[::-1], streams, strict=True)]

        async def under_traffic(step):
            """Also sends six events, which is every size in every encoding, before and after."""
            for stream in itertools.islice(itertools.cycle(streams), 12):
                await stream.send()
            running = asyncio.ensure_future(step)
            while not (await asyncio.wait([running], timeout=0.05))[0]:
                for stream in streams:
                    await stream.send()
            running.result()
            for stream in itertools.islice(itertools.cycle(streams), 12):
                await stream.send()

        async def upgrade(place):
            assert await relays[place].stop() == 0
            relays[place] = await asyncio.to_thread(processes.start, relays[place].name, *peers)
            await formed([*ends, *relays])

        for place in range(len(relays)):
            await under_traffic(upgrade(place))
        for stream, subscription in zip(streams, subscriptions, strict=True):
            await stream.check(subscription)
        for mesh in meshes:
            await until(lambda mesh=mesh: _has_nothing_retained(mesh), "every event to be confirmed")
            assert (await mesh.status())["drops"]["malformed"] == 0


async def _has_nothing_retained(mesh):
    return (await mesh.status())["retained_bytes"] == 0
