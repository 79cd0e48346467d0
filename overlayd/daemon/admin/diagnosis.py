"""Finds the nodes and links that made a trace late, and says so in words."""

from collections.abc import Iterator
from typing import NamedTuple

from overlayd.daemon.units import show_rate, show_size
from overlayd.node.diagnostics.trace_analysis import Hop

# A hop is late when it takes longer than planned by all of these. Timers and busy hosts account for less.
LATE_MS = 10.0
LATE_SHARE = 0.25
LATE_SHARE_OF_TREE = 0.1  # of the last planned arrival
LOSSY = 0.02
MAX_NAMES = 5


class Finding(NamedTuple):
    """One cause of delay or loss, and the node that it lies with."""

    kind: str  # "uplink", "downlink", "queue", "window", "loss", "link" or "silent"
    node: str
    late_ms: float  # what it added to the worst hop that it touched
    text: str


def findings(hops: list[Hop], absent: list[str], size: int) -> list[Finding]:
    """Silent nodes and overstated uplinks first, being certain; then by the time lost."""
    below: dict[str | None, list[Hop]] = {}
    for hop in hops:
        below.setdefault(hop.parent, []).append(hop)
    found = [Finding("silent", name, 0.0, f"{name} is out of reach: no path leads there") for name in absent]
    noise_ms = max(LATE_MS, *(LATE_SHARE_OF_TREE * (hop.planned.arrival_ms or 0.0) for hop in hops))
    for hop in hops:
        if hop.state == "reached":
            found += _of_sender(hop, below, size, noise_ms)
    return sorted(found, key=lambda finding: (finding.kind not in ("silent", "uplink"), -finding.late_ms))


def _of_sender(sender: Hop, below: dict[str | None, list[Hop]], size: int, noise_ms: float) -> Iterator[Finding]:
    name, held_ms, ahead_bytes = sender.node, 0.0, 0
    overstates = sender.slow_uplink_bps is not None
    for hop in below.get(name, ()):
        planned, measured = hop.planned, hop.measured
        if hop.state != "reached":
            yield _of_unreached(hop, below)
        if measured is None:
            continue
        if late_ms := _late_ms(measured.link_ms, planned.link_ms, noise_ms):
            took = f"takes {measured.link_ms:.0f} ms, and was planned at {planned.link_ms:.0f} ms"
            yield Finding("link", name, late_ms, f"the link from {name} to {hop.node} {took}")
        late_ms = _late_ms(measured.queue_ms, planned.queue_ms, noise_ms)
        if hop.slow_link_bps is not None:
            only = f"only {show_rate(hop.slow_link_bps)} get through to {hop.node} from {name}"
            yield Finding("downlink", hop.node, late_ms, f"{only}: its downlink is slow, or the path between them")
            continue
        if hop.loss >= LOSSY and not overstates:
            yield Finding(
                "loss", name, late_ms, f"the link from {name} to {hop.node} loses about {hop.loss:.0%} of its packets"
            )
            continue
        # A queue outside a process overflows, and holds up that node's acknowledgements too: neither is the link's
        # fault, nor the parent's.
        if hop.slow_uplink_bps is not None and not overstates:
            continue
        if late_ms and hop.resent_packets and not overstates:
            again = f"resent {hop.resent_packets} of its packets, and was {late_ms:.0f} ms late"
            text = f"the link from {name} to {hop.node} {again}: it is lossy, or one end stalled"
            yield Finding("loss", name, late_ms, text)
        elif late_ms and hop.ahead_bytes < hop.window_bytes < size and not overstates:
            window = f"a congestion window of {show_size(hop.window_bytes)}, which cost {late_ms:.0f} ms"
            yield Finding(
                "window", name, late_ms, f"the link from {name} to {hop.node} had {window}: the path is congested"
            )
        elif late_ms > held_ms:
            held_ms, ahead_bytes = late_ms, hop.ahead_bytes
    held = f"held the probe {held_ms:.0f} ms longer than planned"
    if sender.slow_uplink_bps is not None:
        announced, real = show_rate(sender.announced_bps), show_rate(sender.slow_uplink_bps)
        rates = f"announces {announced}, but its uplink carried {real}"
        yield Finding("uplink", name, held_ms, f"{name} {rates}{f' and {held}' * bool(held_ms)}: correct its --uplink")
    elif held_ms and ahead_bytes:
        yield Finding("queue", name, held_ms, f"{name} {held}, behind {show_size(ahead_bytes)} of other traffic")
    elif held_ms:
        yield Finding("queue", name, held_ms, f"{name} {held}: its uplink or its host is busy")


def _of_unreached(hop: Hop, below: dict[str | None, list[Hop]]) -> Finding:
    behind = [hop]
    for each in behind:
        behind += [child for child in below.get(each.node, ()) if child.state != "reached"]
    names = [each.node for each in behind[1:]]
    more = f" and {len(names) - MAX_NAMES} more" * (len(names) > MAX_NAMES)
    others = f", nor did {', '.join(names[:MAX_NAMES])}{more} behind it" * bool(names)
    if hop.state == "silent":
        return Finding("silent", hop.node, 0.0, f"{hop.node} did not answer{others}")
    return Finding("loss", hop.parent or hop.node, 0.0, f"{hop.node} did not get all that {hop.parent} had{others}")


def _late_ms(measured_ms: float, planned_ms: float, noise_ms: float) -> float:
    late_ms = measured_ms - planned_ms
    return round(late_ms, 3) if late_ms > max(noise_ms, LATE_SHARE * planned_ms) else 0.0
