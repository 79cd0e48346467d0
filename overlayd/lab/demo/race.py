"""Publishes with each algorithm in turn, and times the arrivals against the source's own prediction."""

import asyncio
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from overlayd.client.reports import Plan
from overlayd.client.subscription import Subscription
from overlayd.client.values import Options
from overlayd.lab.demo.fleet import Member
from overlayd.lab.emulation.network import EmulationError, Network

SUBJECT = "demo"
CONTENDERS: dict[str, Options] = {
    "direct unicast": {"algorithm": "direct"},
    "shortest-path tree": {"algorithm": "spt"},
    "MSDOM (least mean)": {"algorithm": "msdom-e"},
    "MMDOM (least maximum)": {"algorithm": "mmdom-e", "objective": "min-max"},
    "auto (the default)": {"algorithm": "auto"},
}
# With no prices and a bound that any tree meets, min-cost gives the fastest single tree that `auto` finds.
LARGE_CONTENDERS: dict[str, Options] = {
    "direct unicast": {"algorithm": "direct"},
    "one tree": {"algorithm": "min-cost", "objective": "min-max", "delay_bound_ms": 30_000},
    "auto, with stripes": {"algorithm": "auto", "objective": "min-max"},
}
LINK_S = 60.0
SETTLE_S = 12.0
ARRIVE_S = 30.0
QUIET_S = 2.0
QUIET_SHARE = 0.1
PAUSE_S = 0.15  # for acknowledgements, so that each event finds the uplinks free
_POLL_S = 0.25


@dataclass
class Result:
    """Each figure is the median over the rounds, so that one hiccup of a busy machine does not show."""

    label: str
    options: Options
    plans: list[Plan] = field(default_factory=list)
    arrivals_ms: list[dict[str, float]] = field(default_factory=list)

    def figures(self) -> dict[str, float]:
        median, rounds = statistics.median, [arrivals.values() for arrivals in self.arrivals_ms]
        return {
            "predicted_mean_ms": median(plan.mean_ms for plan in self.plans),
            "measured_mean_ms": median(map(statistics.fmean, rounds)),
            "predicted_max_ms": median(plan.max_ms for plan in self.plans),
            "measured_max_ms": median(map(max, rounds)),
        }


async def settle(members: list[Member]) -> None:
    """Waits for every link, and then a while for the traffic of the start to die down, which plans would count in."""
    deadline = time.monotonic() + LINK_S
    for member in members:
        while len(await member.mesh.peers()) < len(members) - 1:
            if time.monotonic() > deadline:
                raise EmulationError(f"{member.name} still lacks links after {LINK_S:.0f} s; try fewer --nodes")
            await asyncio.sleep(_POLL_S)
    deadline, quiet_since, before = time.monotonic() + SETTLE_S, time.monotonic(), None
    while time.monotonic() < min(deadline, quiet_since + QUIET_S):
        routes, status = await members[0].mesh.routes(), await members[0].mesh.status()
        delays_ms = [route["delay_ms"] for route in routes]
        if delays_ms != before or any(
            node["load_bps"] > QUIET_SHARE * node["uplink_bps"] for node in (status, *routes)
        ):
            quiet_since, before = time.monotonic(), delays_ms
        await asyncio.sleep(_POLL_S)


def floor_ms(network: Network, size: int) -> tuple[float, float]:
    """The mean and the last arrival that nothing can beat: the first node sends once, then the shortest path."""
    paths_ms, unsettled = list(network.one_way_ms[0]), set(range(1, len(network.names)))
    while unsettled:
        unsettled.remove(via := min(unsettled, key=paths_ms.__getitem__))
        for node in unsettled:
            paths_ms[node] = min(paths_ms[node], paths_ms[via] + network.one_way_ms[via][node])
    sending_ms = 8e3 * size / network.uplink_bps[0]
    return sending_ms + statistics.fmean(paths_ms[1:]), sending_ms + max(paths_ms[1:])


async def race(
    members: list[Member], contenders: dict[str, Options], size: int, rounds: int, on_round: Callable[[int], None]
) -> list[Result]:
    """The first member publishes and all the others subscribe, until their connections close."""
    source = members[0].mesh
    subscriptions = await asyncio.gather(*(member.mesh.subscribe(SUBJECT) for member in members[1:]))
    receivers = {member.name: each for member, each in zip(members[1:], subscriptions, strict=True)}
    results = [Result(label, options) for label, options in contenders.items()]
    for number in range(rounds):
        on_round(number + 1)
        for result in results:
            await asyncio.sleep(PAUSE_S)
            result.plans.append(await _settled_plan(members[0], size, result.options))
            arrivals = asyncio.gather(*(_arrival_s(name, events) for name, events in receivers.items()))
            sent_s = time.monotonic()
            _, arrived_s = await asyncio.gather(source.publish(SUBJECT, bytes(size), **result.options), arrivals)
            result.arrivals_ms.append(
                {name: (at - sent_s) * 1e3 for name, at in zip(receivers, arrived_s, strict=True)}
            )
    return results


async def _settled_plan(source: Member, size: int, options: Options) -> Plan:
    deadline = time.monotonic() + SETTLE_S
    while not (plan := await source.mesh.plan(SUBJECT, size, **options)).settled and time.monotonic() < deadline:
        await asyncio.sleep(_POLL_S / 10)
    return plan


async def _arrival_s(name: str, events: Subscription) -> float:
    try:
        await events.next(ARRIVE_S)
    except TimeoutError as error:
        raise EmulationError(f"an event did not reach {name} within {ARRIVE_S:.0f} s") from error
    return time.monotonic()
