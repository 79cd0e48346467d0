"""Malouch et al.'s heuristic for links of any delay, and the baseline that Mokhtarian and Jacobsen make of it."""

from math import inf

from overlayd.trees.errors import TreeError
from overlayd.trees.problem import MIN_MAX, Problem
from overlayd.trees.related.attachment import Attachment
from overlayd.trees.related.shaping import PASS_WORK, Pausing, bound_ms, event_send_ms, finish, overloads
from overlayd.trees.tree import Steps, Tree, mean_and_max_ms

ALPHA = 0.3  # one of the paper's two best


class FindTree2(Attachment):
    """Attaches next the node with the greatest H = α · f / f_max + (1 − α) · δ_min / δ, by fan-out f and delay δ.

    The paper says "minimizes", against the rest of its prose. Its δ_min is the delay to the nearest node; nodes at
    no distance are passed over for that here, or they would turn the second term off.
    """

    def __init__(self, problem: Problem, alpha: float, budget: float) -> None:
        if not 0 <= alpha <= 1:
            raise TreeError(f"alpha is from 0 to 1, not {alpha:g}")
        send_ms = event_send_ms(problem)
        # Pipelined fragments arrive sooner than this plan thinks, so it cannot rule a link out by the bound.
        super().__init__(
            problem, problem.max_fanout, send_ms, bound_ms(problem) if problem.fragments == 1 else inf, budget
        )
        first_ms = [send_ms[problem.source] + delay_ms for _, delay_ms in problem.graph.neighbours(problem.source)]
        self._nearest_ms = min(filter(None, first_ms), default=1e-6)
        self._alpha = alpha
        self._per_child = alpha / max(problem.max_fanout)

    def rank(self, node: int, arrival_ms: float) -> float:
        nearness = self._nearest_ms / max(arrival_ms, self._nearest_ms)
        return -self._per_child * self.problem.max_fanout[node] - (1 - self._alpha) * nearness


def find_tree(
    problem: Problem, objective: str, previous: Tree | None, alpha: float = ALPHA, budget: float = inf
) -> Steps:
    """FindTree2 within the problem's delay bound and a budget for paid copies. No guarantee.

    Where the paper gives up, the receivers left over are attached regardless, so check the tree against both limits.
    """
    children = yield from FindTree2(problem, alpha, budget).grow()
    return finish(problem, objective, children)


class BoundedPaths(Attachment):
    """FindTree2 with one fan-out bound for all nodes, blind to send times. With equal bounds α has no effect."""

    nearest_first = True

    def __init__(self, problem: Problem, fanout: int) -> None:
        fanouts = [min(fanout, bound) for bound in problem.max_fanout]
        super().__init__(problem, fanouts, [0.0] * len(fanouts))


def mlrs(problem: Problem, objective: str, previous: Tree | None, ordered: bool = True, strict: bool = False) -> Steps:
    """`BoundedPaths` under the bound that gives the best tree.

    The bound is doubled until the tree gets worse, and then found by bisection on the slope: O(log nodes) runs.
    Unless `ordered`, trees are judged and returned without a send order.

    On a partial view, a tight bound strands the receivers whose few neighbours are all full. They are attached beyond
    the bound. If `strict`, such a bound fails instead, as in Malouch's paper, and the search goes on to looser ones.
    """
    tried: dict[int, tuple[tuple[float, float], Tree]] = {}
    pass_work = PASS_WORK * problem.graph.node_count

    def score(fanout: int) -> Pausing[tuple[float, float]]:
        if fanout not in tried:
            growing = BoundedPaths(problem, fanout)
            tree = finish(problem, objective, (yield from growing.grow()))._replace(ordered=ordered)
            yield pass_work
            if strict and growing.missing:
                tried[fanout] = (inf, -fanout), tree
            else:
                delay_ms = mean_and_max_ms(problem, tree)[objective == MIN_MAX]
                tried[fanout] = (sum(overloads(problem, tree).values()), delay_ms), tree
            yield pass_work
        return tried[fanout][0]

    high = 2
    while high < len(problem.receivers) and (yield from score(high)) > (yield from score(2 * high)):
        high *= 2
    low, high = high // 2, 2 * high
    while low < high:
        middle = (low + high) // 2
        if (yield from score(middle)) <= (yield from score(middle + 1)):
            high = middle
        else:
            low = middle + 1
    return min(tried.values(), key=lambda entry: entry[0])[1]
