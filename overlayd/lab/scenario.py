"""Takes a simulated mesh through forming, deaths, churn and moving delays, and measures each phase."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from random import Random

import numpy as np

from overlayd.lab import audit
from overlayd.lab.simulator import Host, Simulator
from overlayd.node.api import Notice
from overlayd.wire import paths

Matrix = list[list[float]]

STEP_S = 0.1
LOOK_S = 2.0  # between two measurements of all paths
CALM_S = 6.0  # longer than a link takes to notice a new delay
CALM_SHARE = 0.002  # of the mean path delay: less of a change than this over `CALM_S` ends a phase
CHURN_S = 10.0
WAYS_IN = 3


@dataclass(frozen=True)
class Phase:
    name: str
    seconds: float
    nodes: int
    converged_s: float | None  # from the last change of members until every node reached exactly the others
    tuned_s: float | None  # from the phase's start until the mean path delay stayed within 1% of where it ended
    mean_path_ms: float | None  # along the nodes' own best paths, at the network's true delays
    full_mesh_ms: float  # the mean shortest path, were every pair linked
    stretch: float | None
    mean_links: float
    most_links: int
    bytes_per_node: int  # all that was sent, IP and UDP headers included
    control_messages: int
    path_changes: int
    link_failures: int  # link ends that were declared dead


class Scenario:
    def __init__(
        self,
        matrices: Sequence[Matrix],
        *,
        seed: int = 0,
        uplinks_bps: Sequence[float],
        loss: float = 0.0,
        jitter: float = 0.0,
        limit_s: float = 120.0,
    ) -> None:
        self._matrices = matrices
        self._delays_ms = matrices[0]
        self._uplinks_bps = uplinks_bps
        self._limit_s = limit_s
        self._rng = Random(seed)
        self.simulator = Simulator(lambda a, b: self._delays_ms[a][b], seed)
        self.simulator.loss, self.simulator.jitter = loss, jitter
        self.simulator.on_notice = _ignore
        self._ways_in: list[Host] = []

    def phases(self, churn: float, idle_s: float) -> Iterator[Phase]:
        """`churn` is the share of nodes that is replaced, once for each matrix."""
        yield self._phase("form", self._form)
        yield self._phase("idle", lambda: self.simulator.run(idle_s), settles=False)
        if churn and len(self._delays_ms) > WAYS_IN:
            victim = self._victims(1)[0]
            yield self._phase("one death", lambda: self.simulator.kill(victim), settles=False)
            yield self._phase("one join", lambda: self._start(victim.site), settles=False)
        for number, matrix in enumerate(self._matrices, 1):
            self._delays_ms = matrix
            if churn or number > 1:
                parts = [f"delays {number}"] * (number > 1) + ["churn"] * (churn > 0)
                yield self._phase(", ".join(parts), lambda: self._churn(churn))

    def _form(self) -> None:
        for site in range(len(self._delays_ms)):
            self._start(site)
        self._ways_in = self.simulator.hosts[:WAYS_IN]

    def _start(self, site: int) -> None:
        joins = [self._rng.choice(self._ways_in)] if self._ways_in else self.simulator.hosts[:1]
        self.simulator.add(f"n{site}", site=site, uplink_bps=self._uplinks_bps[site], joins=joins)

    def _victims(self, count: int) -> list[Host]:
        mortal = [host for host in self.simulator.live() if host not in self._ways_in]
        return self._rng.sample(mortal, min(count, len(mortal)))

    def _churn(self, share: float) -> None:
        """Nodes crash and leave by turns, and a new one starts on each site a moment later."""
        victims = self._victims(math.ceil(share * len(self._delays_ms)))
        for turn, victim in enumerate(victims):
            (self.simulator.leave if turn % 2 else self.simulator.kill)(victim)
            self.simulator.run(CHURN_S / len(victims))
            self._start(victim.site)

    def _phase(self, name: str, action: Callable[[], None], *, settles: bool = True) -> Phase:
        simulator, began_us, before = self.simulator, self.simulator.now_us, self._totals()

        def elapsed_s() -> float:
            return (simulator.now_us - began_us) / 1e6

        action()
        acted_s = elapsed_s()
        while not (whole := audit.is_whole(simulator.live())) and elapsed_s() < acted_s + self._limit_s:
            simulator.run(STEP_S)
        converged_s = round(elapsed_s() - acted_s, 1) if whole else None
        looks = [(elapsed_s(), self._mean_path_ms())]
        while whole and settles and not _is_calm(looks) and elapsed_s() < acted_s + self._limit_s:
            simulator.run(LOOK_S)
            looks.append((elapsed_s(), self._mean_path_ms()))

        mean_ms, best_ms = looks[-1][1], self._full_mesh_ms()
        off = [turn for turn, (_, ms) in enumerate(looks) if not abs(ms - mean_ms) <= 0.01 * mean_ms]
        tuned_s = round(looks[off[-1] + 1 if off else 0][0], 1) if settles and _is_calm(looks) else None
        links = [len(host.node.table.rows) for host in simulator.live()]
        sent_bytes, messages, changes, failures = (now - then for now, then in zip(self._totals(), before, strict=True))
        return Phase(
            name=name,
            seconds=round(elapsed_s(), 1),
            nodes=len(links),
            converged_s=converged_s,
            tuned_s=tuned_s,
            mean_path_ms=round(mean_ms, 3) if mean_ms < math.inf else None,
            full_mesh_ms=round(best_ms, 3),
            stretch=round(mean_ms / best_ms, 4) if mean_ms < math.inf and best_ms else None,
            mean_links=round(sum(links) / len(links), 1),
            most_links=max(links),
            bytes_per_node=sent_bytes // len(links),
            control_messages=messages,
            path_changes=changes,
            link_failures=failures,
        )

    def _totals(self) -> list[int]:
        hosts = self.simulator.hosts
        counted = ("control_messages", "path_changes", "links_failed")
        return [
            sum(host.sent_bytes for host in hosts),
            *(sum(host.node.context.counters[name] for host in hosts) for name in counted),
        ]

    def _mean_path_ms(self) -> float:
        """Infinite while some node lacks a path to another."""
        live, delays_ms = self.simulator.live(), self._delays_ms
        sites = {host.node.context.id: host.site for host in self.simulator.hosts}
        total_ms = 0.0
        for host in live:
            for other in live:
                if other is not host:
                    path = host.node.table.path_to(other.node.context.id)
                    if not path:
                        return math.inf
                    for near, far in pairwise(paths.nodes(path)):
                        total_ms += delays_ms[sites[near]][sites[far]]
        return total_ms / (len(live) * (len(live) - 1))

    def _full_mesh_ms(self) -> float:
        sites = sorted({host.site for host in self.simulator.live()})
        shortest = np.array([self._delays_ms[site] for site in sites])[:, sites]
        for via in range(len(sites)):
            np.minimum(shortest, shortest[:, via, None] + shortest[via], out=shortest)
        return float(shortest.sum()) / (len(sites) * (len(sites) - 1))


def _is_calm(looks: list[tuple[float, float]]) -> bool:
    recent = [ms for _, ms in looks[-1 - round(CALM_S / LOOK_S) :]]
    return len(recent) > CALM_S / LOOK_S and max(recent) - min(recent) <= CALM_SHARE * min(recent) < math.inf


def _ignore(host: Host, notice: Notice) -> None:
    """Notices would only pile up."""
