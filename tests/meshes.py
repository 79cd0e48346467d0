"""Small simulated meshes for the protocol tests."""

from overlayd.lab.geography import world
from overlayd.lab.simulator import Simulator
from overlayd.node.api import Delivery, Gap, Report
from overlayd.node.core import Node
from tests.earlier_releases import FirstReleaseNode, SecondReleaseNode


def _node_type(site, old):
    release = old.get(site) if isinstance(old, dict) else site in old
    return {1: FirstReleaseNode, 2: SecondReleaseNode}.get(release, Node)


def pinned(links, *, seed=0, uplink_bps=100e6, config=None, configs=None, old=()):
    """A ready mesh of exactly these links, `{(a, b): delay_ms}`. Changing `links` later changes the delays.

    The sites in `old` run the first release; or it is a dictionary, which gives the release of each.
    """
    simulator = Simulator(lambda a, b: links.get((a, b)) or links.get((b, a)) or float("inf"), seed)
    for site in range(1 + max(map(max, links))):
        settings = {"choose_links": False} | (config or {}) | (configs or {}).get(site, {})
        simulator.add(uplink_bps=uplink_bps, config=settings, node_type=_node_type(site, old))
    for site, host in enumerate(simulator.hosts):
        simulator.aim(host, peers=[simulator.hosts[b] for a, b in links if a == site])
    simulator.run_until(lambda: is_whole(simulator))
    simulator.run(1)
    return simulator


def chain(count, delay_ms=10, **settings):
    return pinned({(site, site + 1): delay_ms for site in range(count - 1)}, **settings)


def joined(count, *, seed=0, uplink_bps=100e6, config=None, settle_s=5, old=()):
    """A ready mesh of cities that all joined through the first, and chose their own links."""
    delays_ms = world(count, seed).one_way_ms
    simulator = Simulator(lambda a, b: delays_ms[a][b], seed)
    for site in range(count):
        simulator.add(uplink_bps=uplink_bps, joins=simulator.hosts[:1], config=config, node_type=_node_type(site, old))
    simulator.run_until(lambda: is_whole(simulator))
    simulator.run(settle_s)
    return simulator


def is_whole(simulator):
    """Whether every running node is ready, and reaches and knows exactly the other running ones."""
    ids = {host.node.context.id for host in simulator.live()}
    return all(
        host.node.ready
        and host.node.members.knows_everyone()
        and host.node.members.first_hops.keys() == ids - {host.node.context.id}
        for host in simulator.live()
    )


def subscribe(simulator, hosts, pattern=b"news", queue=b""):
    """Subscribe, and wait until every running node knows."""
    for host in hosts:
        simulator.subscribe(host, pattern, queue)

    def knows(other, host):
        member = other.node.members.by_id.get(host.node.context.id)
        return member is not None and (pattern, queue) in member.interests

    simulator.run_until(lambda: all(knows(other, host) for other in simulator.live() for host in hosts))


def notices(host, kind):
    return [notice for _, notice in host.notices if isinstance(notice, kind)]


def received(host):
    """The data of every event delivered to the host, in order."""
    return [event.data for delivery in notices(host, Delivery) for event in delivery.events]


def gaps(host):
    return notices(host, Gap)


def warnings(host):
    return [report.text for report in notices(host, Report) if report.level == "warning"]
