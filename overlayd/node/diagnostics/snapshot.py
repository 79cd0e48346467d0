"""The whole mesh as one node knows it from its table and the members' advertisements. It costs no datagram."""

from collections import Counter
from itertools import islice
from typing import Any, Final

from overlayd.node.diagnostics.remote_state import ReceivedState
from overlayd.node.membership.link_map import LinkMap
from overlayd.node.membership.members import Members
from overlayd.node.routing.table import Table
from overlayd.node.routing.topology import RELAY_MS, TopologyGraph
from overlayd.node.work_queue import Task
from overlayd.wire import paths
from overlayd.wire.subjects import is_subject

MAX_NODES_WITH_ALL_LINKS: Final = 500  # a larger mesh is drawn with the links of the best paths alone
MAX_SUBJECTS: Final = 50
INTERESTS_PER_NODE: Final = 16
NODES_PER_STEP: Final = 128


def fill(table: Table, members: Members, link_map: LinkMap, now_us: int, snapshot: dict[str, Any]) -> Task:
    """Fills `snapshot`, yielding after each millisecond or two. Links name their ends by their places in `nodes`."""
    topology = TopologyGraph(table, now_us)
    if len(table.columns) <= MAX_NODES_WITH_ALL_LINKS:
        yield from topology.load(link_map.records)
    else:
        topology.load_best_paths(list(table.columns))
    known = list(members.by_id.values())
    place = {member.id: number for number, member in enumerate(known)}
    nodes, links = [], []
    wanted: Counter[bytes] = Counter()
    for number, member in enumerate(known):
        if not number % NODES_PER_STEP:
            yield
        path, near = table.path_to(member.id), topology.index.get(member.id)
        nodes.append(
            {
                "id": member.id.hex(),
                "name": member.name,
                "absent": member.absent_us is not None,
                "delay_ms": paths.cost_us(path) / 1000 if path else None,
                "uplink_bps": member.advertisement.uplink_bps,
                "load_bps": member.advertisement.load_bps,
            }
        )
        for far, delay_ms in topology.graph.neighbours(near) if near is not None else ():
            if place.get(topology.nodes[far], -1) > number:
                links.append((number, place[topology.nodes[far]], round(delay_ms - RELAY_MS, 2)))
        wanted.update(pattern for pattern, _ in islice(member.interests, INTERESTS_PER_NODE))
    subjects = [subject for subject, _ in wanted.most_common() if is_subject(subject) and subject[:1] not in b"_$"]
    snapshot |= {
        "self": members.own.id.hex(),
        "nodes": nodes,
        "links": links,
        "subjects": [subject.decode(errors="replace") for subject in subjects[:MAX_SUBJECTS]],
    }


def of_state(members: Members, answer: ReceivedState, now_us: int) -> dict[str, Any]:
    state, name_of = answer.state, members.name_of
    return {
        "age_s": (now_us - answer.came_us) / 1e6,
        "uptime_s": state.uptime_us / 1e6,
        "sent_bytes": state.sent_bytes,
        "queued_bytes": state.queued_bytes,
        "retained_bytes": state.retained_bytes,
        "link_count": state.link_count,
        "path_count": state.path_count,
        "links": [
            {
                "id": peer.hex(),
                "name": name_of(peer),
                "delay_ms": delay_us / 1000,
                "queued_bytes": queued_bytes,
                "sent_bytes": sent_bytes,
                "resent_packets": resent_packets,
            }
            for peer, delay_us, queued_bytes, sent_bytes, resent_packets in state.links
        ],
        "paths": [
            {
                "id": far.hex(),
                "name": name_of(far),
                "delay_ms": delay_us / 1000,
                "via": list(map(name_of, via)),
                "alternatives": alternatives,
            }
            for far, delay_us, via, alternatives in state.paths
        ],
        "drops": state.drops,
        "problems": state.problems,
    }
