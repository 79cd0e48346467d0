"""The experiments of the OMNI paper's Section IV, run by messages, beside trees that the source plans."""

from collections.abc import Callable
from functools import partial
from itertools import groupby, pairwise
from random import Random
from typing import Any, NamedTuple

import numpy as np

from overlayd.cache import BoundedCache
from overlayd.lab import overlays
from overlayd.lab.evaluation.study import MEAN, Comparison, EvaluationError, Point, Sample, Study
from overlayd.lab.omni.group import Group, OmniGroup, PlannedGroup
from overlayd.lab.omni.network import Network
from overlayd.lab.omni.node import ROOT, Settings
from overlayd.trees import Problem, build, mean_and_max_ms
from overlayd.trees.problem import MIN_SUM

PROTOCOL, PLANNED, IN_ROUNDS = "OMNI by messages", "auto at the source", "omni at the source"
EXCESS = f"mean delay over {PLANNED} (%)"
RATE, VOLUME = "control bytes per node and period", "control kB per node"
ADAPTING, OUTAGE = "time to adapt (s)", "time without data (s per client)"

_MIN_NODES, _MAX_NODES = 8, 512
_LOSS = 0.01
_PAPER = Settings()
_VARIANTS = {
    PROTOCOL: _PAPER,
    "no initial tree": _PAPER._replace(initialise=False),
    "no random swaps": _PAPER._replace(swap_chance=0),
    "T = 20": _PAPER._replace(temperature=20),
}
_PERIODS = (1, 2, 5, 10, 20, 50, 100, 200)
_WARM_UP_PERIODS, _PERIODS_A_CHANGE = 50, 30
_ADAPTED_WITHIN = 1.05
_BRIEF_S = 2  # any move can interrupt a subtree for this long, which does not count as a failure to adapt
_CROWD = 10  # times its clients

_Samples = dict[Point, list[Sample]]


class _Hosts(NamedTuple):
    """What one run has drawn."""

    delays: overlays.Table
    fanouts: list[int]
    clients: list[int]
    seed: int

    def start(self, kind: type[OmniGroup | PlannedGroup], settings: Settings, count: int) -> Group[Any]:
        group = kind(Network(self.delays.tolist(), self.seed, _LOSS), self.fanouts, settings)
        for node in range(ROOT + 1, count):
            group.join(node, self.clients[node])
        return group


class _Change(NamedTuple):
    """Something that happens to several nodes at one instant."""

    nodes: int
    what: str

    @property
    def label(self) -> str:
        return f"{self.nodes} {self.what}" if self.nodes else "none"


class OmniStudies:
    """Every run draws its own hosts from the table, and gives each contestant the same hosts and the same changes."""

    def __init__(self, delays: overlays.Table, nodes: int, runs: int, seed: int) -> None:
        if not _MIN_NODES <= nodes <= _MAX_NODES:
            raise EvaluationError(
                f"the studies of OMNI's protocol take {_MIN_NODES} to {_MAX_NODES} nodes, not {nodes}"
            )
        self._delays, self._nodes, self._runs, self._seed = delays, nodes, runs, seed
        self._latest: BoundedCache[tuple[str, int], _Samples] = BoundedCache(1)
        few, many = max(1, nodes // 16), nodes // 4
        self._changes = [
            _Change(0, "none"),
            *(_Change(count, what) for what in ("join", "leave") for count in (few, many)),
            _Change(few, "crash"),
            _Change(few, "gain clients"),
            _Change(few, "lose clients"),
        ]

    def study(self, name: str) -> Study:
        setting = (
            f"Fan-outs of 2 or 3, from 1 to 5 clients a node, sends that take no time, {_LOSS:.0%} loss, and a period "
            f"of {_PAPER.period_us / 1e6:g} s. Bytes include IP and UDP headers."
        )
        comparisons = [Comparison(MEAN, PROTOCOL, PLANNED)]
        if name == "omni-convergence":
            method = (
                f"{self._nodes} nodes start together. {setting} Unless varied, p_rand is {_PAPER.swap_chance:g} and T "
                f"is {_PAPER.temperature:g}. '{IN_ROUNDS}' is the best tree of as many rounds as there were periods."
            )
            comparisons.insert(0, Comparison(MEAN, PROTOCOL, IN_ROUNDS))
            measure = partial(self._measure, name, self._converge)
            return Study(
                name, method, "periods since the start", _PERIODS, self._runs, measure, comparisons, unplotted=[MEAN]
            )
        method = (
            f"{self._nodes // 2} nodes run for {_WARM_UP_PERIODS} periods. The changes come in turn, each followed by "
            f"{_PERIODS_A_CHANGE} periods, over which bytes and outages are summed. A tree has adapted once it reaches "
            f"everyone and stays within {_ADAPTED_WITHIN - 1:.0%} of its final delay, but for lapses of up to "
            f"{_BRIEF_S} s. Clients grow {_CROWD}-fold and fall back. {setting}"
        )
        points = [change.label for change in self._changes]
        measure = partial(self._measure, name, self._adapt)
        return Study(name, method, "change", points, self._runs, measure, comparisons)

    def _measure(self, name: str, simulate: Callable[[_Hosts], _Samples], point: Point, run: int) -> list[Sample]:
        """One simulation gives all the points of a run."""
        return (self._latest.get((name, run)) or self._latest.put((name, run), simulate(self._draw(run))))[point]

    def _draw(self, run: int) -> _Hosts:
        rng = np.random.default_rng([self._seed, run])
        chosen = rng.choice(len(self._delays), self._nodes, replace=False)
        fanouts, clients = rng.integers(2, 4, self._nodes).tolist(), rng.integers(1, 6, self._nodes).tolist()
        return _Hosts(self._delays[np.ix_(chosen, chosen)], fanouts, clients, int(rng.integers(1 << 62)))

    def _converge(self, hosts: _Hosts) -> _Samples:
        count = self._nodes
        samples: _Samples = {periods: [] for periods in _PERIODS}
        groups = {label: hosts.start(OmniGroup, settings, count) for label, settings in _VARIANTS.items()}
        groups[PLANNED] = hosts.start(PlannedGroup, _PAPER, count)
        for label, group in groups.items():
            for earlier, periods in pairwise((0, *_PERIODS)):
                sent_bytes = group.network.sent_bytes
                group.network.run((periods - earlier) * _PAPER.period_us)
                rate = (group.network.sent_bytes - sent_bytes) / (periods - earlier) / count
                samples[periods] += [Sample(MEAN, label, group.service().mean_ms), Sample(RATE, label, rate)]
        graph = overlays.full_mesh(hosts.delays).graph()
        problem = Problem(graph, ROOT, range(count), [0] * count, max_fanout=hosts.fanouts, weights=hosts.clients)
        for periods in _PERIODS:
            tree = build(problem, "omni", MIN_SUM, rounds=periods)
            samples[periods].append(Sample(MEAN, IN_ROUNDS, mean_and_max_ms(problem, tree)[0]))
        return {periods: [*_excess(found), *found] for periods, found in samples.items()}

    def _adapt(self, hosts: _Hosts) -> _Samples:
        samples: _Samples = {change.label: [] for change in self._changes}
        for label, kind in ((PROTOCOL, OmniGroup), (PLANNED, PlannedGroup)):
            group = hosts.start(kind, _PAPER, self._nodes // 2)
            group.network.run(_WARM_UP_PERIODS * _PAPER.period_us)
            rng = Random(hosts.seed)
            for change in self._changes:
                sent_bytes = group.network.sent_bytes
                _make(change, group, hosts, rng)
                figures = _watch(group)
                figures[VOLUME] = (group.network.sent_bytes - sent_bytes) / (1 + len(group.clients)) / 1000
                samples[change.label] += [Sample(figure, label, value) for figure, value in figures.items()]
        return samples


def _excess(samples: list[Sample]) -> list[Sample]:
    """Runs differ far more in their hosts than the contestants do within a run, so this is the sharper figure."""
    delays_ms = {sample.algorithm: sample.value for sample in samples if sample.figure == MEAN}
    planned_ms = delays_ms.pop(PLANNED)
    return [Sample(EXCESS, label, 100 * (ms / planned_ms - 1)) for label, ms in delays_ms.items() if planned_ms]


def _make(change: _Change, group: Group[Any], hosts: _Hosts, rng: Random) -> None:
    if change.what == "join":
        for node in [node for node in range(ROOT + 1, len(hosts.clients)) if node not in group.nodes][: change.nodes]:
            group.join(node, hosts.clients[node])
    elif change.what == "lose clients":
        for node in group.clients:
            group.set_clients(node, hosts.clients[node])
    else:
        for node in rng.sample(sorted(group.clients), change.nodes):
            if change.what == "leave":
                group.leave(node)
            elif change.what == "crash":
                group.crash(node)
            else:
                group.set_clients(node, _CROWD * hosts.clients[node])


def _watch(group: Group[Any]) -> dict[str, float]:
    """Looks at the tree once a second, from half a second after the change."""
    seen = []
    for _ in range(_PERIODS_A_CHANGE * _PAPER.period_us // 1_000_000):
        group.network.run(500_000)
        seen.append(group.service())
        group.network.run(500_000)
    final_ms = next((service for service in reversed(seen) if service.is_whole), seen[-1]).mean_ms
    adapting_s = elapsed_s = 0
    for adapted, spell in groupby(seen, lambda now: now.is_whole and now.mean_ms <= _ADAPTED_WITHIN * final_ms):
        length_s = len(list(spell))
        if not adapted and (elapsed_s == 0 or length_s > _BRIEF_S):
            adapting_s = elapsed_s + length_s
        elapsed_s += length_s
    return {MEAN: final_ms, ADAPTING: adapting_s, OUTAGE: sum(service.cut_off for service in seen)}
