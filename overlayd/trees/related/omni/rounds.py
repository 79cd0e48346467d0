"""OMNI (Banerjee et al.) as the daemon runs it: the source takes every node's steps, in rounds."""

from math import inf
from random import Random

from overlayd.trees.baselines import shortest_paths
from overlayd.trees.problem import Problem
from overlayd.trees.related.omni import rules
from overlayd.trees.related.omni.rules import MIN_GAIN, SWAP_CHANCE, TEMPERATURE, transform
from overlayd.trees.related.omni.state import OmniTree
from overlayd.trees.related.shaping import PASS_WORK, Children, Pausing, UsefulFanouts, finish
from overlayd.trees.tree import Steps, Tree

FIRST_ROUNDS = 200
LATER_ROUNDS = 20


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
    tree = OmniTree.of(problem, objective)
    yield from _load(tree, problem, best.children)
    best_latency = tree.subtree[tree.root].latency
    # Seeded by the state, so that a later call on another tree or other delays tries other swaps.
    rng = Random(best_latency)
    for _ in range((FIRST_ROUNDS if previous is None else LATER_ROUNDS) if rounds is None else rounds):
        for node in list(tree.children):
            if node in tree.changed_below:
                tree.changed_below.remove(node)
                yield from transform(tree, node)
            if node in tree.parent and rng.random() < SWAP_CHANCE:
                random_swap(tree, node, rng)
            yield tree.take_work()
        if tree.subtree[tree.root].latency < best_latency * MIN_GAIN:
            best_latency = tree.subtree[tree.root].latency
            yield (best := finish(problem, objective, tree.children))
            yield PASS_WORK * len(tree.children)
    return best


def initial_tree(problem: Problem, objective: str) -> Pausing[Children]:
    """On a partial view, a node takes only those that it has a link to, and the shortest paths' relays take part."""
    graph = problem.graph
    distance_ms = {problem.source: 0.0}
    paths = shortest_paths(problem, objective, None).children
    downward = [problem.source]
    for node in downward:
        for child in paths.get(node, ()):
            distance_ms[child] = distance_ms[node] + (graph.delay_ms(node, child) or 0.0)
            downward.append(child)
        yield PASS_WORK
    distance_ms |= {node: delay_ms for node, delay_ms in graph.neighbours(problem.source) if node in distance_ms}

    def linked_to(sender: int) -> list[int]:
        return [node for node, _ in graph.neighbours(sender)]

    return (yield from rules.fill_by_distance(problem.source, distance_ms, UsefulFanouts(problem), linked_to))


def random_swap(tree: OmniTree, node: int, rng: Random) -> None:
    """Finds a partner by a random walk on the tree, and perhaps trades parents with it."""
    ancestors = tree.path_up(node)
    top = partner = tree.parent[node]
    behind = node
    for _ in range(rules.walk_length(len(ancestors) - 1, rng)):
        ahead = rules.walk_on((*tree.children[partner], tree.parent.get(partner, behind)), behind, rng)
        if ahead is None:
            break
        behind, partner = partner, ahead
        if partner in ancestors:
            top = partner
    rules.swap(tree, node, partner, top, TEMPERATURE, rng)


def join(tree: OmniTree, node: int, at: int) -> Pausing[None]:
    """Brings a node and its subtree in, from `at` down. It stays out if it runs out of links on the way."""
    own = len(tree.children[node])
    while (below := (yield from rules.join_at(tree, node, at))) is not None:
        at = below
    if len(tree.children[node]) > own:
        yield from rules.take_over(tree, node, tree.children[node][-1])


def leave(tree: OmniTree, parent: int, orphans: list[int]) -> Pausing[None]:
    """After a child of `parent` has gone, the best of its children takes its place, and the rest join below that."""
    heir = yield from rules.promote_heir(tree, parent, orphans)
    for node in orphans:
        if heir is not None and node != heir:
            yield from join(tree, node, heir)


def adapt(problem: Problem, objective: str, previous: Tree) -> Pausing[Children]:
    """Lets nodes leave that have gone or no longer relay, and lets join whoever is new, cut off or over a bound."""
    tree = OmniTree.of(problem, objective)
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
