"""The centralised baseline of the OMNI paper, a variant of Shi and Turner's Compact Tree."""

from math import inf

from overlayd.trees.problem import MIN_MAX, Problem
from overlayd.trees.related.attachment import Attachment
from overlayd.trees.related.shaping import UsefulFanouts, event_send_ms, finish
from overlayd.trees.tree import Steps, Tree


class _DelayPerClient(Attachment):
    def rank(self, node: int, arrival_ms: float) -> float:
        clients = self.problem.weights[node] if node in self.missing else 0
        return arrival_ms / clients if clients else inf


def omni_greedy(problem: Problem, objective: str, previous: Tree | None) -> Steps:
    """Attaches next the node with the least delay per client; for the maximum, the least delay. No guarantee."""
    rule = Attachment if objective == MIN_MAX else _DelayPerClient
    children = yield from rule(problem, UsefulFanouts(problem), event_send_ms(problem)).grow()
    return finish(problem, objective, children)
