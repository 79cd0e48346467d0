"""What OMNI's nodes say to each other. The paper names JoinRequest and Discover, and leaves the rest open."""

from typing import NamedTuple

from overlayd.trees.related.omni.state import Subtree

# The node that coordinates a move, and its count of moves.
MoveId = tuple[int, int]


class Branch(NamedTuple):
    """What a node knows of one child."""

    link_ms: float
    subtree: Subtree


class Description(NamedTuple):
    """A node's place in the tree. `version` changes whenever its parent or its set of children does."""

    node: int
    version: int
    fanout: int
    clients: float
    parent: int | None
    children: dict[int, Branch]


class Ping(NamedTuple):
    """Answered with nothing, to measure the delay."""


class Describe(NamedTuple):
    """Answered with a `Description`."""


class Measure(NamedTuple):
    """Asks a node to ping others. Answered with the delay to each that replied."""

    peers: list[int]


class JoinRequest(NamedTuple):
    """To the root. Answered with whether to wait for the initial tree."""

    root_ms: float


class Report(NamedTuple):
    """To the parent, once a period. Answered with the path from the root, or None if the sender is not a child."""

    branch: Branch


class Discover(NamedTuple):
    """A random walk in search of a partner to swap with. It returns to its first node when no hops are left."""

    hops_left: int
    visited: list[Description]


class Lock(NamedTuple):
    """Reserves a node for one move, if it is free and still at that version. Answered with whether it was."""

    move: MoveId
    version: int


class Rewiring(NamedTuple):
    """A node's neighbours after a move. One that is left without a parent joins again, from `rejoin_at` down."""

    parent: int | None
    parent_ms: float | None  # None if the coordinator has not measured it
    children: dict[int, Branch]
    rejoin_at: int | None


class Unlock(NamedTuple):
    """Ends a move. There is no `rewiring` if the move was given up, or leaves this node as it is."""

    move: MoveId
    rewiring: Rewiring | None
