"""The alternative to OMNI, on the same network and timers: the source learns everything and plans with `auto`.

A newcomer measures its delay to every member, once. Each member reports its clients to the source every period, which
also shows that it is alive. The tree travels with the data, as in overlayd, so no message hands it out.
"""

from collections.abc import Callable
from typing import NamedTuple

from overlayd.lab.omni.messages import Ping
from overlayd.lab.omni.network import Endpoint, Network
from overlayd.lab.omni.node import ROOT
from overlayd.lab.omni.transaction import ping
from overlayd.trees import Graph, Problem, Tree, search
from overlayd.trees.problem import MIN_SUM

_HOLD_DOWN_US = 1_000_000  # changes that come together are planned for together


class Members(NamedTuple):
    """Answered with all that have asked this before and are still there."""


class Status(NamedTuple):
    """Answered with whether the source has the sender's delays, which only the first one carries."""

    fanout: int
    clients: float
    delays_ms: dict[int, float] | None


class Goodbye(NamedTuple):
    """Answered once the sender is out of the tree."""


class PlannedMember:
    """A node that keeps nothing about the tree."""

    def __init__(self, network: Network, node: int, fanout: int, clients: float, period_us: int) -> None:
        self._endpoint = Endpoint(network, node, self)
        self._fanout, self._clients, self._period_us = fanout, clients, period_us
        self._leaving = False
        self._endpoint.spawn(self._report())

    def set_clients(self, clients: float) -> None:
        self._clients = clients

    def leave(self) -> None:
        self._leaving = True
        self._endpoint.spawn(self._say_goodbye())

    def on_message(self, sender: int, message: object, reply: Callable[[object], None]) -> None:
        reply(None)

    async def _report(self) -> None:
        endpoint = self._endpoint
        due_us, known = endpoint.now_us + endpoint.rng.randrange(self._period_us), False
        while not self._leaving:
            delays_ms = None
            if not known and (members := (await endpoint.ask({ROOT: Members()})).get(ROOT)):
                delays_ms = await ping(endpoint, members.body)
            answer = (await endpoint.ask({ROOT: Status(self._fanout, self._clients, delays_ms)})).get(ROOT)
            if known := bool(answer and answer.body):
                await endpoint.sleep(max(0, due_us - endpoint.now_us))
                due_us += self._period_us

    async def _say_goodbye(self) -> None:
        await self._endpoint.ask({ROOT: Goodbye()})
        self._endpoint.close()


class PlanningSource:
    """Repairs its tree after each change. Planning takes no virtual time."""

    def __init__(self, network: Network, fanout: int, period_us: int) -> None:
        self.tree = Tree({})
        self._endpoint = Endpoint(network, ROOT, self)
        self._node_count = len(network.delays_ms)
        self._silence_us = period_us + self._endpoint.give_up_us
        self._members = {ROOT: Status(fanout, 0, None)}
        self._delays_ms: dict[int, dict[int, float]] = {}
        self._heard_us: dict[int, int] = {}  # also of those that are still measuring
        self._planned_for = {ROOT}
        self._plan_timer = self._endpoint.timer("plan", self._plan)
        self._silence_timer = self._endpoint.timer("silent members", self._drop_silent_members)

    def on_message(self, sender: int, message: object, reply: Callable[[object], None]) -> None:
        match message:
            case Ping():
                reply(None)
            case Members():
                reply([ROOT, *(node for node in self._heard_us if node != sender)])
                self._hear(sender)
            case Status(delays_ms=delays_ms):
                self._hear(sender)
                if delays_ms and ROOT in delays_ms:
                    self._delays_ms[sender] = delays_ms
                if sender in self._delays_ms and self._members.get(sender) != message._replace(delays_ms=None):
                    self._members[sender] = message._replace(delays_ms=None)
                    self._plan_timer.by(self._endpoint.now_us + _HOLD_DOWN_US)
                reply(sender in self._members)
            case Goodbye():
                self._drop(sender)
                if sender not in self._planned_for:
                    reply(None)

    def _hear(self, node: int) -> None:
        self._heard_us[node] = self._endpoint.now_us
        self._silence_timer.by(self._endpoint.now_us + self._silence_us)

    def _drop(self, node: int) -> None:
        self._heard_us.pop(node, None)
        self._delays_ms.pop(node, None)
        if self._members.pop(node, None):
            self._plan_timer.by(self._endpoint.now_us + _HOLD_DOWN_US)

    def _drop_silent_members(self) -> None:
        for node, heard_us in list(self._heard_us.items()):
            if self._endpoint.now_us < heard_us + self._silence_us:
                self._silence_timer.by(heard_us + self._silence_us)
            else:
                self._drop(node)

    def _plan(self) -> None:
        links = [(a, b, ms) for a, row in self._delays_ms.items() for b, ms in row.items() if b in self._members]
        statuses = [self._members.get(node, Status(0, 0, None)) for node in range(self._node_count)]
        problem = Problem(
            Graph(self._node_count, links),
            ROOT,
            list(self._members),
            [0] * self._node_count,
            max_fanout=[status.fanout for status in statuses],
            weights=[status.clients for status in statuses],
        )
        planning = search(problem, "auto", MIN_SUM, self.tree if self.tree.children else None)
        while not planning.done:
            planning.advance(1 << 30)
        self.tree, self._planned_for = planning.tree, set(self._members)
