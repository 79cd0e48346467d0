"""Shi, Turner and Waldvogel's minimum-diameter degree-bounded spanning tree, which Brosh et al. compare with."""

from overlayd.trees.problem import Problem
from overlayd.trees.related.attachment import Attachment
from overlayd.trees.related.shaping import UsefulFanouts, finish
from overlayd.trees.tree import Steps, Tree


class _LeastDiameter(Attachment):
    """Ranks a node by its longest path in the tree. That always leads to an end of the tree's own longest path."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, UsefulFanouts(problem), problem.send_ms)
        self._diameter_ms = 0.0
        self._above_ends = [{problem.source: 0.0}, {problem.source: 0.0}]

    def start_ms(self, sender: int, sent_ms: float) -> float:
        return max(self._to_end_ms(sender, 0), self._to_end_ms(sender, 1))

    def counted(self, node: int) -> None:
        length_ms, kept = max((self._to_end_ms(node, end), end) for end in (0, 1))
        if length_ms > self._diameter_ms:
            self._diameter_ms = length_ms
            self._above_ends[1 - kept] = self._above(node)

    def _above(self, node: int) -> dict[int, float]:
        """The node and its ancestors, by their distance from it."""
        distances, distance_ms = {}, 0.0
        while node >= 0:
            distances[node] = distance_ms
            node, delay_ms = self.parent[node]
            distance_ms += delay_ms
        return distances

    def _to_end_ms(self, node: int, end: int) -> float:
        distance_ms = 0.0
        while node not in self._above_ends[end]:
            node, delay_ms = self.parent[node]
            distance_ms += delay_ms
        return distance_ms + self._above_ends[end][node]


def mddbst(problem: Problem, objective: str, previous: Tree | None) -> Steps:
    """Attaches next the node whose longest path in the tree would be shortest, by link delays. No guarantee.

    Send times count only through the fan-out bounds. It takes O(links · (depth + log links)) if few ranks go stale.
    """
    return finish(problem, objective, (yield from _LeastDiameter(problem).grow()))
