"""Small problems, and every tree that they have."""

from itertools import combinations, permutations, product

from hypothesis import strategies as st

from overlayd.trees import Graph, Problem, Tree, arrivals, mean_and_max_ms


def full_mesh(count, delay_ms=lambda a, b: 1):
    return Graph(count, [(a, b, delay_ms(a, b)) for a, b in combinations(range(count), 2)])


def plane(count, rng):
    points = [complex(rng.uniform(0, 100), rng.uniform(0, 100)) for _ in range(count)]
    return full_mesh(count, lambda a, b: abs(points[a] - points[b]))


@st.composite
def problems(draw, most_nodes, fragments=(1,)):
    """Full of zeros and ties. Every node can be reached, but perhaps not within the fan-out bounds."""
    count = draw(st.integers(2, most_nodes))
    order = draw(st.permutations(range(count)))
    delays = st.sampled_from([0, 1, 1, 2.5, 7, 20])

    def by_node(values):
        return draw(st.lists(values, min_size=count, max_size=count))

    fanouts = by_node(st.sampled_from([0, 1, 2, count]))
    links = [(a, b, draw(delays)) for a, b in combinations(range(count), 2) if draw(st.booleans())]
    for at in range(1, count):
        senders = [order[0], *(node for node in order[:at] if fanouts[node])]
        links.append((draw(st.sampled_from(senders)), order[at], draw(delays)))
    return Problem(
        Graph(count, links),
        order[0],
        [node for node, skipped in enumerate(by_node(st.integers(0, 3))) if skipped < 3],
        by_node(delays),
        max_fanout=fanouts,
        weights=by_node(st.sampled_from([1, 0, 5])),
        fragments=draw(st.sampled_from(fragments)),
        prices=by_node(st.sampled_from([0, 1, 3])),
        delay_bound_ms=draw(st.sampled_from([None, 0, 10, 40])),
    )


def shapes(problem):
    """Every tree within the fan-out bounds, in one order each."""
    others = [node for node in range(problem.graph.node_count) if node != problem.source]
    choices = [
        [*dict(problem.graph.neighbours(node)), *([] if node in problem.receivers else [None])] for node in others
    ]
    for parents in product(*choices):
        children = {}
        for node, parent in zip(others, parents, strict=True):
            if parent is not None:
                children.setdefault(parent, []).append(node)
        reached = [problem.source]
        for node in reached:
            reached += children.get(node, [])
        whole = len(reached) == 1 + len(parents) - parents.count(None)
        if whole and within_fanouts(problem, Tree(children)):
            yield Tree(children)


def orders(tree):
    for rows in product(*map(permutations, tree.children.values())):
        yield Tree(dict(zip(tree.children, map(list, rows), strict=True)))


def within_fanouts(problem, tree):
    return all(len(row) <= problem.max_fanout[node] for node, row in tree.children.items())


def score(problem, tree, objective):
    return mean_and_max_ms(problem, tree)[objective == "min-max"]


def assert_valid(problem, tree):
    reached = arrivals(problem, tree)  # raises for a missing link or a node reached twice
    assert set(problem.receivers) <= set(reached)
    assert set(tree.children) <= set(reached)
    assert all(row and problem.max_fanout[node] > 0 for node, row in tree.children.items())
    assert set(reached) - set(tree.children) <= {problem.source, *problem.receivers}
