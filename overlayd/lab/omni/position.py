"""All that an OMNI node keeps about the tree (Section III-A of the paper), and the lock that guards it."""

from overlayd.lab.omni.messages import Branch, Description, Lock, MoveId, Rewiring, Unlock
from overlayd.trees.related.omni.state import aggregate


class Position:
    """A link of the tree carries data only while both its ends list each other.

    Links are added only by a move that holds the lock. A node may drop one by itself, but not while it is locked.
    """

    def __init__(self, node: int, fanout: int, clients: float) -> None:
        self.node = node
        self.fanout = fanout
        self.clients = clients
        self.parent: int | None = None
        self.parent_ms = 0.0
        self.root_path: list[int] = []  # its ancestors, the root first, as of its last report
        self.children: dict[int, Branch] = {}
        self.heard_us: dict[int, int] = {}  # when each child last reported
        self.version = 0
        self.changed_below = False  # since it last looked for a local transformation
        self._holder: MoveId | None = None
        self._held_until_us = 0

    def describe(self) -> Description:
        return Description(self.node, self.version, self.fanout, self.clients, self.parent, dict(self.children))

    def branch(self) -> Branch:
        return Branch(self.parent_ms, aggregate(self.clients, self.children.values()))

    def hear(self, child: int, branch: Branch, now_us: int) -> None:
        self.changed_below |= branch != self.children[child]
        self.children[child], self.heard_us[child] = branch, now_us

    def is_locked(self, now_us: int) -> bool:
        return now_us < self._held_until_us

    def lock(self, request: Lock, now_us: int, lease_us: int) -> bool:
        """The lease frees a node whose coordinator has crashed."""
        if self.is_locked(now_us):
            return request.move == self._holder
        if request.version != self.version:
            return False
        self._holder, self._held_until_us = request.move, now_us + lease_us
        return True

    def unlock(self, request: Unlock, now_us: int) -> Rewiring | None:
        """Returns the rewiring if it took effect."""
        if request.move != self._holder or not self.is_locked(now_us):
            return None
        self._held_until_us = now_us
        if rewiring := request.rewiring:
            self.parent, self.children = rewiring.parent, dict(rewiring.children)
            if rewiring.parent_ms is not None:
                self.parent_ms = rewiring.parent_ms
            self.heard_us = {child: self.heard_us.get(child, now_us) for child in self.children}
            self.version += 1
            self.changed_below = True
        return rewiring

    def drop_parent(self) -> None:
        self.parent = None
        self.version += 1

    def drop_child(self, child: int) -> None:
        del self.children[child], self.heard_us[child]
        self.version += 1
        self.changed_below = True
