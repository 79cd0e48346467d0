"""Seeded problems of any size."""

import random
from itertools import combinations

from overlayd.trees import Graph, Problem


def overlay(seed, nodes, degree=6, receivers=None, send_ms=10, **options):
    """Points in a plane, on a ring of links and further random ones. No two delays are equal."""
    rng = random.Random(seed)
    points = [complex(rng.uniform(0, 100), rng.uniform(0, 100)) for _ in range(nodes)]
    pairs = [(a, b) for a, b in combinations(range(nodes), 2) if b == a + 1 or rng.random() * nodes < degree - 2]
    links = [(a, b, abs(points[a] - points[b]) * rng.uniform(1, 1.5)) for a, b in pairs]
    return Problem(
        Graph(nodes, links),
        0,
        rng.sample(range(1, nodes), receivers or nodes - 1),
        [send_ms * rng.uniform(0.5, 1.5) for _ in range(nodes)],
        **options,
    )


def awkward(seed, most_nodes):
    """Ties, zeros, extreme times, nodes that never relay, bounds that cannot be met, and a node out of reach."""
    rng = random.Random(seed)
    nodes = rng.randint(2, most_nodes)
    times = rng.choice([[0], [0, 1], [0, 1, 2.5, 20], [1e-9, 3, 1e9], [5, 6, 7]])
    fanouts = [1, *rng.choices(rng.choice([[nodes], [1, 2], [0, 1, 2, nodes]]), k=nodes)]
    links = [(a, b, rng.choice(times)) for a, b in combinations(range(nodes), 2) if rng.random() < 0.3]
    for node in range(1, nodes):
        links.append((rng.choice([other for other in range(node) if fanouts[other]]), node, rng.choice(times)))
    return Problem(
        Graph(nodes + 1, links),
        0,
        rng.sample(range(nodes), rng.randint(0, nodes)),
        rng.choices(times, k=nodes + 1),
        max_fanout=fanouts,
        weights=rng.choices(rng.choice([[1], [0], [0, 1, 5]]), k=nodes + 1),
        fragments=rng.choice([1, 1, 4, 1000]),
    )


def changed(problem, **changes):
    """The same problem but for these arguments."""
    names = ("graph", "source", "receivers", "send_ms", "max_fanout", "weights", "fragments")
    return Problem(**{name: getattr(problem, name) for name in names} | changes)


def links_of(tree):
    return {(parent, child) for parent, row in tree.children.items() for child in row}
