"""Runs the algorithms from their sources, with the checks that the compiled code goes without."""

import json
import math

from overlayd.trees import build, search
from overlayd.trees.auto.trial import Trial
from overlayd.trees.buffers import COMPILED, Buffers
from overlayd.trees.problem import OBJECTIVES
from overlayd.trees.stripes import StripeSearch
from tests.trees.related.small import assert_valid, score
from tests.trees.samples import awkward, overlay

ALGORITHMS = ["auto", "msdom-e", "msdom-f", "mmdom-e", "mmdom-f", "spt"]


class Strict(list):
    """Python would count a negative index from the end, where C reads outside the array."""

    def __getitem__(self, index):
        assert index >= 0
        return super().__getitem__(index)

    def __setitem__(self, index, value):
        assert index >= 0
        super().__setitem__(index, value)


def cost_from_scratch(trial, node, period_ms=0.0):
    """The subtree's (urgency, cost), as `Trial` defines them."""
    row = [child for child in range(trial.node_count) if trial.parent[child] == node and child != node]
    send_ms, tail_ms = trial.send_ms[node], trial.later_fragments * period_ms
    below = sorted((cost_from_scratch(trial, child, max(period_ms, len(row) * send_ms)) for child in row), reverse=True)
    if trial.min_max:
        cost = trial.is_receiver[node] * trial.factor(tail_ms)
        cost += sum(math.prod([trial.factor(send_ms)] * turn) * each for turn, (each, _) in enumerate(below, 1))
        return (cost * trial.factor(trial.hop_ms[node]),) * 2
    weight = trial.weight[node] + sum(urgency for urgency, _ in below)
    cost = sum(each + urgency * turn * send_ms for turn, (urgency, each) in enumerate(below, 1))
    return weight, cost + trial.weight[node] * tail_ms + weight * trial.hop_ms[node]


def scores(seeds=range(12)):
    problems = [awkward(seed, 6) for seed in seeds]
    problems += [overlay(1, 7, receivers=3), overlay(2, 7, fragments=9), overlay(3, 7, max_fanout=[2] * 7)]
    found = []
    for problem in problems:
        for objective in OBJECTIVES:
            trees = [build(problem, name, objective) for name in ALGORITHMS]
            trees.append(search(problem, "auto", objective, build(problems[-1], "spt", objective)).tree)
            for tree in trees:
                assert_valid(problem, tree)
                found.append(score(problem, tree, objective))
            stripes = StripeSearch(problem, objective, trees[0], interval_ms=len(found) % 3, max_trees=3)
            stripes.advance(1 << 60)
            found.append(stripes.max_ms if stripes.striping else 0)
    return found


def install_checks():
    assert not COMPILED
    Buffers.lend_ints = Buffers.lend_floats = lambda self, values: Strict(values)
    incremental = Trial.score

    def checked_score(trial):
        cost = incremental(trial)
        assert math.isclose(cost, cost_from_scratch(trial, trial.source)[1])
        return cost

    Trial.score = checked_score


def main():
    install_checks()
    print(json.dumps(scores()))
