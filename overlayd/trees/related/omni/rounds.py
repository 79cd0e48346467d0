"""OMNI (Banerjee et al.): a tree for a long stream, which nodes join and leave and improve by local steps."""

from collections.abc import Iterable, Iterator
from itertools import combinations, permutations, product
from math import exp, inf
from random import Random

from overlayd.trees.baselines import shortest_paths
from overlayd.trees.problem import Problem
from overlayd.trees.related.omni.state import Move, OmniTree
from overlayd.trees.related.shaping import PASS_WORK, Children, Pausing, UsefulFanouts, finish
from overlayd.trees.tree import Steps, Tree

SWAP_CHANCE = 0.1  # the paper's p_rand
TEMPERATURE = 10.0  # the paper's T
FIRST_ROUNDS = 200
LATER_ROUNDS = 20

_MIN_GAIN = 1 - 1e-9


def omni(problem: Problem, objective: str, previous: Tree | None, rounds: int | None = None) -> Steps:
    """Starts from the initial tree, or adapts `previous` by leaves and joins; then runs rounds of transformations.

    A round is one transformation period, in which every node takes its best local step and perhaps a random swap.
    The result is the best tree of any round, so a stream never moves to a worse one. There is no guarantee.
    """
    if previous is None:
        children = yield from initial_tree(problem, objective)
    else:
        children = yield from adapt(problem, objective, previous)
    best = finish(problem, objective, children)
    yield best
    tree = OmniTree(problem, objective)
    yield from _load(tree, problem, best.children)
    best_latency = tree.subtree[tree.root].latency
    # Seeded by the state, so that a later call on another tree or other delays tries other swaps.
    rng = Random(best_latency)
    for _ in range((FIRST_ROUNDS if previous is None else LATER_ROUNDS) if rounds is None else rounds):
        for node in list(tree.children):
            if node in tree.stirred:
                tree.stirred.remove(node)
                yield from transform(tree, node)
            if node in tree.parent and rng.random() < SWAP_CHANCE:
                random_swap(tree, node, rng)
            yield tree.take_work()
        if tree.subtree[tree.root].latency < best_latency * _MIN_GAIN:
            best_latency = tree.subtree[tree.root].latency
            yield (best := finish(problem, objective, tree.children))
            yield PASS_WORK * len(tree.children)
    return best


def initial_tree(problem: Problem, objective: str) -> Pausing[Children]:
    """CreateInitialTree: nodes in order of their distance from the root fill each other's fan-outs in that order.

    In a metric, with fan-outs of two or more, no node is over 2·log₂ N times its direct delay away. On a partial
    view, a node takes only those that it has a link to, and the relays of the shortest paths take part.
    """
    graph, fanouts = problem.graph, UsefulFanouts(problem)
    distance_ms = {problem.source: 0.0}
    paths = shortest_paths(problem, objective, None).children
    downward = [problem.source]
    for node in downward:
        for child in paths.get(node, ()):
            distance_ms[child] = distance_ms[node] + (graph.delay_ms(node, child) or 0.0)
            downward.append(child)
        yield PASS_WORK
    distance_ms |= {node: delay_ms for node, delay_ms in graph.neighbours(problem.source) if node in distance_ms}
    del distance_ms[problem.source]
    children: Children = {}
    senders = [problem.source]
    for sender in senders:
        links = graph.neighbours(sender)
        waiting = sorted((distance_ms[node], node) for node, _ in links if node in distance_ms)
        children[sender] = [node for _, node in waiting[: fanouts[sender]]]
        for node in children[sender]:
            del distance_ms[node]
        senders += children[sender]
        yield PASS_WORK * (10 + len(links))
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
    if move := (yield from _best(tree, local_moves(tree, top), top, tree.subtree[top].latency * _MIN_GAIN))[1]:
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


def random_swap(tree: OmniTree, node: int, rng: Random) -> None:
    """Finds a partner by a walk on the tree that never turns back, and trades parents with it, by annealing."""
    ancestors = tree.path_up(node)
    top = partner = tree.parent[node]
    behind = node
    for _ in range(rng.randint(1, 2 * len(ancestors))):
        ahead = [other for other in (*tree.children[partner], tree.parent.get(partner, behind)) if other != behind]
        if not ahead:
            break
        behind, partner = partner, rng.choice(ahead)
        if partner in ancestors:
            top = partner
    if partner != top and tree.parent[partner] != tree.parent[node]:
        move = [(node, tree.parent[partner]), (partner, tree.parent[node])]
        increase = tree.latency_after(move, top) - tree.subtree[top].latency
        if increase < 0 or rng.random() < exp(-increase / TEMPERATURE):
            tree.apply(move)


def join(tree: OmniTree, node: int, at: int) -> Pausing[None]:
    """Brings a node and its subtree in, from `at` down. It stays out if it runs out of links on the way.

    It becomes a child where there is room. Otherwise it splits the link to a child, or tries again at a child,
    whichever costs less; the latter is priced as if it became that child's child.
    """
    while not (tree.has_room(at) and tree.linked(at, node)):
        near = [child for child in tree.children[at] if tree.linked(child, node)]
        split_latency, split = yield from _best(tree, ([(node, at), (child, node)] for child in near), at)
        descents = []
        for child in near:
            if tree.fanouts[child] > 0:
                descents.append((tree.latency_with({child: [*tree.children[child], node]}, {}, at), child))
                yield tree.take_work()
        if descents and min(descents)[0] <= split_latency:
            at = min(descents)[1]
            continue
        if split:
            tree.apply(split)
            # The newcomer takes over those of the displaced child's children that gain by it.
            displaced = tree.children[split[1][0]]
            while shift := (
                yield from _best(tree, ([(x, node)] for x in displaced), at, tree.subtree[at].latency * _MIN_GAIN)
            )[1]:
                tree.apply(shift)
        return
    tree.apply([(node, at)])


def leave(tree: OmniTree, parent: int, orphans: list[int]) -> Pausing[None]:
    """After a child of `parent` has gone, the best of its children takes its place, and the rest join below that."""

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
    if heirs:
        heir = min(heirs)[1]
        tree.apply([(heir, parent)])
        for node in orphans:
            if node != heir:
                yield from join(tree, node, heir)


def adapt(problem: Problem, objective: str, previous: Tree) -> Pausing[Children]:
    """Lets nodes leave that have gone or no longer relay, and lets join whoever is new, cut off or over a bound."""
    tree = OmniTree(problem, objective)
    broken = yield from _load(tree, problem, previous.children)
    for node in list(tree.children):
        tree.drop_idle(node)
        while len(tree.children[node]) > problem.max_fanout[node]:
            tree.cut(min(tree.children[node], key=lambda child: tree.subtree[child].clients))
            yield tree.take_work()
        yield tree.take_work()
    for gone, (parent, orphans) in broken.items():
        if parent is not None and not tree.children[gone]:
            yield from leave(tree, parent, orphans)
    for node in problem.receivers:
        if node not in tree.children:
            tree.add(node)
        yield tree.take_work()
    for node in list(tree.children):
        if node != tree.root and node not in tree.parent and tree.subtree[node].latency > -inf:
            yield from join(tree, node, tree.root)
        yield tree.take_work()
    return tree.children


def _load(tree: OmniTree, problem: Problem, children: Children) -> Pausing[dict[int, tuple[int | None, list[int]]]]:
    """Takes over the links that still hold. Returns, for each node that lost children, its old parent and those."""
    broken: dict[int, tuple[int | None, list[int]]] = {}
    downward: list[tuple[int | None, int]] = [(None, tree.root)]
    for above, node in downward:
        for child in children.get(node, ()):
            if child in tree.children or child >= problem.graph.node_count:
                continue
            tree.add(child)
            downward.append((node, child))
            if tree.linked(node, child) and problem.max_fanout[node] > 0:
                tree.parent[child] = node
                tree.children[node].append(child)
            else:
                broken.setdefault(node, (above, []))[1].append(child)
            yield tree.take_work()
    for _, node in reversed(downward):
        tree.refresh([node])
        yield tree.take_work()
    return broken
