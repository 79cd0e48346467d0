"""A multicast group as an experimenter sees it: nodes to start and stop, and the tree that really carries data."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Generic, NamedTuple, TypeVar

from overlayd.lab.omni.network import Network
from overlayd.lab.omni.node import ROOT, OmniNode, Settings
from overlayd.lab.omni.planned import PlannedMember, PlanningSource

Member = TypeVar("Member", OmniNode, PlannedMember)


class Service(NamedTuple):
    """What the clients get at one instant."""

    mean_ms: float  # of those that are reached
    is_whole: bool  # whether every node is reached
    cut_off: float  # the share of the clients that are not


class Group(ABC, Generic[Member]):
    """Host 0 is the source. It runs from the start, has no clients and never stops."""

    def __init__(self, network: Network, fanouts: Sequence[int], settings: Settings) -> None:
        if min(fanouts) < 1:
            raise ValueError("every node needs a fan-out bound of at least 1")
        self.network = network
        self.fanouts = fanouts
        self.settings = settings
        self.nodes: dict[int, Member] = {}  # all that have ever started
        self.clients: dict[int, float] = {}  # of the nodes that want the data

    @abstractmethod
    def _start(self, node: int, clients: float) -> Member: ...

    @abstractmethod
    def _children(self, node: int) -> Iterable[int]: ...

    def join(self, node: int, clients: float) -> None:
        if node == ROOT or node in self.nodes:
            raise ValueError(f"host {node} has run before: a node that returns needs a new number")
        self.nodes[node], self.clients[node] = self._start(node, clients), clients

    def set_clients(self, node: int, clients: float) -> None:
        self.nodes[node].set_clients(clients)
        self.clients[node] = clients

    def leave(self, node: int) -> None:
        del self.clients[node]
        self.nodes[node].leave()

    def crash(self, node: int) -> None:
        del self.clients[node]
        self.network.endpoints[node].close()

    def children(self, node: int) -> list[int]:
        """The running nodes that get the data from this one."""
        return [child for child in self._children(node) if child in self.network.endpoints]

    def arrivals_ms(self) -> dict[int, float]:
        """By the true delays, for each node that the data reaches at this instant."""
        arrival_ms = {ROOT: 0.0}
        downward = [ROOT]
        for node in downward:
            for child in self.children(node):
                arrival_ms[child] = arrival_ms[node] + self.network.delays_ms[node][child]
                downward.append(child)
        return arrival_ms

    def service(self) -> Service:
        arrival_ms = self.arrivals_ms()
        reached = {node: clients for node, clients in self.clients.items() if node in arrival_ms}
        total_ms = sum(clients * arrival_ms[node] for node, clients in reached.items())
        served, wanting = sum(reached.values()), sum(self.clients.values())
        return Service(total_ms / (served or 1), len(reached) == len(self.clients), (wanting - served) / (wanting or 1))


class OmniGroup(Group[OmniNode]):
    """Nodes that build their tree among themselves."""

    def __init__(self, network: Network, fanouts: Sequence[int], settings: Settings) -> None:
        super().__init__(network, fanouts, settings)
        self.nodes[ROOT] = self._start(ROOT, 0)

    def _start(self, node: int, clients: float) -> OmniNode:
        return OmniNode(self.network, node, self.fanouts[node], clients, self.settings)

    def _children(self, node: int) -> Iterable[int]:
        return (child for child in self.nodes[node].position.children if self.nodes[child].position.parent == node)


class PlannedGroup(Group[PlannedMember]):
    """Nodes whose tree the source plans. Of the settings, only the period counts."""

    def __init__(self, network: Network, fanouts: Sequence[int], settings: Settings) -> None:
        super().__init__(network, fanouts, settings)
        self._source = PlanningSource(network, fanouts[ROOT], settings.period_us)

    def _start(self, node: int, clients: float) -> PlannedMember:
        return PlannedMember(self.network, node, self.fanouts[node], clients, self.settings.period_us)

    def _children(self, node: int) -> Iterable[int]:
        return self._source.tree.children.get(node, ())
