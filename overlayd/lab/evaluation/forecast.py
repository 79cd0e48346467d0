"""What direct unicast and overlayd would each deliver on a user's own sites."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from overlayd.daemon.units import show_rate, show_size
from overlayd.lab import overlays
from overlayd.lab.evaluation.study import LAST, MEAN, Comparison, Point, Sample, Study
from overlayd.node.api import Options
from overlayd.node.peering.peer_selection import FULL_MESH_LINKS, link_budget
from overlayd.node.planning.fragments import MIN_STRIPED_BYTES, shape_of, striped_shapes
from overlayd.trees import Graph, Problem, Tree, build, mean_and_max_ms
from overlayd.trees.problem import MIN_MAX
from overlayd.trees.stripes import StripeSearch, predict

MAX_NODES = 1000
ONE_TREE = "one tree"

_SEGMENT_BYTES, _TCP_IP_BYTES = 1448, 52  # on Ethernet, with timestamps


class Fleet(NamedTuple):
    names: Sequence[str]
    delays: overlays.Table
    uplink_bps: Mapping[str, float]


class Traffic(NamedTuple):
    size: int
    objective: str
    sources: Sequence[str]
    receivers: Sequence[str]
    relays: Sequence[str]  # extra nodes, whose worth is in question


class _Planned(NamedTuple):
    delays_ms: tuple[float, float]  # the mean and the last
    last_sender: int  # the highest number of a node that sends; the extra relays have the highest of all


def likely_links(delays: overlays.Table, earlier: overlays.Overlay | None = None) -> overlays.Overlay:
    """About the mesh that daemons settle on: in rounds, each node with room adds the link that cuts its worst detour.

    The first nodes may form an `earlier` mesh, which then only gains links to the newcomers.
    """
    count, budget = len(delays), link_budget(len(delays))
    if count <= FULL_MESH_LINKS + 1:
        return overlays.full_mesh(delays)
    linked = np.eye(count, dtype=bool)
    if earlier is not None:
        linked[earlier.low, earlier.high] = linked[earlier.high, earlier.low] = True
    newcomers = range(earlier.size if earlier else 0, count)
    for node in newcomers:
        nearest = delays[node, : max(node, 1)].argmin()
        linked[node, nearest] = linked[nearest, node] = True
    for _ in range(budget):
        degrees = linked.sum(axis=1) - 1
        if not (seeking := [node for node in newcomers if degrees[node] < max(FULL_MESH_LINKS, budget * 2 // 3)]):
            break
        paths = dijkstra(overlays.full_mesh(np.where(linked, delays, np.inf)).sparse(), indices=seeking)
        for node, detours in zip(seeking, paths - delays[seeking], strict=True):
            free = np.flatnonzero(~linked[node] & (degrees < budget))
            if len(free) and degrees[node] < budget:
                other = free[detours[free].argmax()]
                linked[node, other] = linked[other, node] = True
                degrees[[node, other]] += 1
    return overlays.full_mesh(np.where(linked, delays, np.inf))


def forecast(fleet: Fleet, traffic: Traffic) -> Study:
    """One event on an idle mesh, from each source in turn; with each extra relay alone, and with all of them."""
    choices: dict[str, tuple[str, ...]] = {"overlayd": ()} | {f"with {relay}": (relay,) for relay in traffic.relays}
    if len(traffic.relays) > 1:
        choices["all relays"] = tuple(traffic.relays)
    shape, may_stripe = shape_of(traffic.size), traffic.size >= MIN_STRIPED_BYTES
    sites = [name for name in fleet.names if name not in traffic.relays]
    receivers = [sites.index(name) for name in traffic.receivers]

    @cache
    def mesh(relays: tuple[str, ...]) -> overlays.Overlay:
        nodes = [fleet.names.index(name) for name in (*sites, *relays)]
        return likely_links(fleet.delays[np.ix_(nodes, nodes)], mesh(()) if relays else None)

    def measure(source: Point, run: int) -> Iterator[Sample]:
        yield from _samples("direct", _direct_ms(fleet, traffic, str(source)))
        root = sites.index(str(source))
        sites_view = overlays.path_vector_view(mesh(()), root).links()
        delays_ms: dict[tuple[str, ...], tuple[float, float]] = {}
        for label, relays in choices.items():
            uplinks_bps = [fleet.uplink_bps[name] for name in (*sites, *relays)]
            send_ms = [8000 * shape.wire_bytes / bps for bps in uplinks_bps]
            graph = Graph(len(send_ms), sites_view + overlays.path_vector_view(mesh(relays), root).links())
            problem = Problem(graph, root, receivers, send_ms, fragments=shape.fragments)
            tree = build(problem, "auto", traffic.objective)
            planned = _Planned(mean_and_max_ms(problem, tree), max(tree.children))
            if may_stripe and not relays:
                yield from _samples(ONE_TREE, planned.delays_ms)
            if may_stripe:
                planned = _in_stripes(problem, tree, traffic, uplinks_bps) or planned
            # A relay need not be used, so where the search was less lucky with it, a plan without it stands.
            known = [found for fewer, found in delays_ms.items() if set(fewer) < set(relays)]
            if not relays or planned.last_sender >= len(sites):
                known.append(planned.delays_ms)
            delays_ms[relays] = min(known, key=lambda found: found[traffic.objective == MIN_MAX])
            yield from _samples(label, delays_ms[relays])

    rates = dict.fromkeys(show_rate(pick(fleet.uplink_bps.values())) for pick in (min, max))
    method = (
        f"One event of {show_size(traffic.size)} to {len(traffic.receivers)} of {len(fleet.names)} nodes, on idle "
        f"uplinks of {' to '.join(rates)}. Direct unicast sends whole copies over TCP, to the farthest first. "
        f"overlayd plans for {traffic.objective} on the links that its nodes would likely choose."
    ) + " It sends the event in stripes where that is faster than one tree." * may_stripe
    comparisons = [
        Comparison(figure, label, "overlayd" if relays else "direct")
        for figure in (MEAN, LAST)
        for label, relays in choices.items()
    ]
    comparisons += [Comparison(figure, "overlayd", ONE_TREE) for figure in (MEAN, LAST)] * may_stripe
    return Study("forecast", method, "source", traffic.sources, 1, measure, comparisons, overall=True)


def _in_stripes(problem: Problem, tree: Tree, traffic: Traffic, uplinks_bps: Sequence[float]) -> _Planned | None:
    """None if stripes do not beat the tree. Their fragments carry other routes, and so have other sizes."""
    at_source, at_relays = striped_shapes(traffic.size, len(problem.receivers), Options())
    send_ms = [
        8000 * (at_source if node == problem.source else at_relays).wire_bytes / bps
        for node, bps in enumerate(uplinks_bps)
    ]
    problem = Problem(problem.graph, problem.source, problem.receivers, send_ms, fragments=at_source.fragments)
    if (striping := StripeSearch(problem, traffic.objective, tree).finish()) is None:
        return None
    prediction = predict(problem, striping)
    return _Planned((prediction.mean_ms, prediction.max_ms), max(prediction.copies))


def _samples(label: str, delays_ms: tuple[float, float]) -> list[Sample]:
    return [Sample(MEAN, label, delays_ms[0]), Sample(LAST, label, delays_ms[1])]


def _direct_ms(fleet: Fleet, traffic: Traffic, source: str) -> tuple[float, float]:
    row = dict(zip(fleet.names, fleet.delays[fleet.names.index(source)].tolist(), strict=True))
    links = [(0, node, row[name]) for node, name in enumerate(sorted(set(traffic.receivers) - {source}), 1)]
    wire_bytes = traffic.size + max(1, -(-traffic.size // _SEGMENT_BYTES)) * _TCP_IP_BYTES
    count = len(links) + 1
    star = Problem(Graph(count, links), 0, range(count), [8000 * wire_bytes / fleet.uplink_bps[source]] * count)
    return mean_and_max_ms(star, build(star, "direct", MIN_MAX))
