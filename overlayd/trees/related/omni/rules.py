"""OMNI's rules for building and changing a tree (Section III of its paper).

Each reads only the few nodes that it concerns. `rounds` applies them to a whole tree at the source, and the nodes of
`overlayd.lab.omni` apply them to the part of a tree that they have learnt by messages.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import combinations, permutations, product
from math import exp, inf
from random import Random

from overlayd.trees.related.omni.state import Move, OmniTree
from overlayd.trees.related.shaping import PASS_WORK, Children, Pausing

SWAP_CHANCE = 0.1  # the paper's p_rand
TEMPERATURE = 10.0  # the paper's T
# A latency counts as lower only below this share of the present one, so that rounding never causes a move.
MIN_GAIN = 1 - 1e-9


def fill_by_distance(
    root: int, distance_ms: Mapping[int, float], fanouts: Mapping[int, int], linked_to: Callable[[int], Sequence[int]]
) -> Pausing[Children]:
    """CreateInitialTree: nodes in order of their distance from the root fill each other's fan-outs in that order.

    In a metric, with fan-outs of two or more, no node is over 2·log₂ N times its direct delay away.
    """
    outside = set(distance_ms) - {root}
    children: Children = {}
    senders = [root]
    for sender in senders:
        linked = linked_to(sender)
        waiting = sorted((distance_ms[node], node) for node in linked if node in outside)
        children[sender] = [node for _, node in waiting[: fanouts[sender]]]
        outside.difference_update(children[sender])
        senders += children[sender]
        yield PASS_WORK * (10 + len(linked))
    return children


def local_moves(tree: OmniTree, top: int) -> Iterator[Move]:
    """The five transformations within two levels below a node. Some of them may lack a link or break a bound."""
    row, below = tree.children[top], tree.children
    for parent in row:
        for child in below[parent]:
            yield [(child, top)]  # child-promote
            swap = [(child, top), (parent, child)]  # parent-child swap
            if tree.has_room(child):
                yield swap
            else:
                yield from ([*swap, (handed, parent)] for handed in below[child])
    for one, other in combinations(row, 2):
        for x, y in product(below[one], below[other]):
            yield [(x, other), (y, one)]  # iso-level-2 swap
    for one, other in permutations(row, 2):
        for x in below[one]:
            yield [(x, other)]  # iso-level-2 transfer
            yield [(x, top), (other, one)]  # aniso-level-1-2 swap


def transform(tree: OmniTree, top: int) -> Pausing[None]:
    """Makes the local move that lowers the latency below `top` most, if any does."""
    if move := (yield from _best(tree, local_moves(tree, top), top, tree.subtree[top].latency * MIN_GAIN))[1]:
        old_parents = [tree.parent[node] for node, _ in move]
        tree.apply(move)
        for node in old_parents:
            tree.drop_idle(node)


def _best(tree: OmniTree, moves: Iterable[Move], top: int, to_beat: float = inf) -> Pausing[tuple[float, Move]]:
    best: Move = ()
    for move in moves:
        if (latency := tree.latency_after(move, top)) < to_beat:
            to_beat, best = latency, move
        yield tree.take_work()
    return to_beat, best


def walk_length(depth: int, rng: Random) -> int:
    """How many hops beyond its parent a node looks for a partner to swap with. The paper gives no figure."""
    return rng.randint(1, 2 * (depth + 1))


def walk_on(neighbours: Iterable[int], came_from: int, rng: Random) -> int | None:
    """The next hop of a random walk on the tree, which never turns back."""
    ahead = [other for other in neighbours if other != came_from]
    return rng.choice(ahead) if ahead else None


def swap(tree: OmniTree, node: int, partner: int, top: int, temperature: float, rng: Random) -> None:
    """Two nodes below their common ancestor `top` trade parents: always if that gains, and else by annealing."""
    if partner != top and tree.parent[partner] != tree.parent[node]:
        move = [(node, tree.parent[partner]), (partner, tree.parent[node])]
        increase = tree.latency_after(move, top) - tree.subtree[top].latency
        if increase < 0 or rng.random() < exp(-increase / temperature):
            tree.apply(move)


def join_at(tree: OmniTree, node: int, at: int) -> Pausing[int | None]:
    """One level of a join. Returns the child at which to try again, or None if the node is in or has no way on.

    It becomes a child where there is room. Otherwise it splits the link to a child, or tries again at a child,
    whichever costs less; the latter is priced as if it became that child's child. The child whose link it splits is
    the last of its own afterwards, and `take_over` should follow.
    """
    if tree.has_room(at) and tree.linked(at, node):
        tree.apply([(node, at)])
        return None
    near = [child for child in tree.children[at] if tree.linked(child, node)]
    split_latency, split = yield from _best(tree, ([(node, at), (child, node)] for child in near), at)
    descents = []
    for child in near:
        if tree.fanouts[child] > 0:
            descents.append((tree.latency_with({child: [*tree.children[child], node]}, {}, at), child))
            yield tree.take_work()
    if descents and min(descents)[0] <= split_latency:
        return min(descents)[1]
    tree.apply(split)
    return None


def take_over(tree: OmniTree, node: int, displaced: int) -> Pausing[None]:
    """A node that has split the link to `displaced` adopts those of that node's children that gain by it."""
    top = tree.parent[node]
    while True:
        shifts = ([(child, node)] for child in tree.children[displaced])
        _, shift = yield from _best(tree, shifts, top, tree.subtree[top].latency * MIN_GAIN)
        if not shift:
            return
        tree.apply(shift)


def promote_heir(tree: OmniTree, parent: int, orphans: Sequence[int]) -> Pausing[int | None]:
    """After a child of `parent` has gone, the best of its children takes its place. The rest should join below that."""

    def latency_as_heir(heir: int) -> float:
        others = [node for node in orphans if node != heir and tree.linked(heir, node)]
        if len(others) < len(orphans) - 1 or tree.fanouts[heir] == 0:
            return inf
        rows = {parent: [*tree.children[parent], heir], heir: [*tree.children[heir], *others]}
        return tree.latency_with(rows, {heir: parent}, parent)

    heirs = []
    for node in orphans:
        if tree.linked(parent, node) and tree.has_room(parent):
            heirs.append((latency_as_heir(node), node))
            yield tree.take_work() + PASS_WORK * len(orphans)
    if not heirs:
        return None
    heir = min(heirs)[1]
    tree.apply([(heir, parent)])
    return heir
