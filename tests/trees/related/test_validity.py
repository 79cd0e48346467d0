import random
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from overlayd.trees import Graph, Problem, Tree, TreeError, build, search
from overlayd.trees.algorithms import ALGORITHMS
from overlayd.trees.problem import OBJECTIVES
from tests.trees.related.small import assert_valid, full_mesh, plane, problems, shapes, within_fanouts

RELATED = [name for name, algorithm in ALGORITHMS.items() if algorithm.function.startswith("related.")]
# These refuse what they cannot solve exactly, and meet brute force in their own tests.
HEURISTICS = [name for name in RELATED if name not in ("exact", "omni-ip", "min-depth")]


@pytest.mark.parametrize("name", HEURISTICS)
@settings(max_examples=25, deadline=None, derandomize=True)
@given(problems(8, fragments=(1, 3)), st.sampled_from(OBJECTIVES))
def test_trees_are_valid_on_awkward_problems(name, problem, objective):
    assert_valid(problem, build(problem, name, objective))


@pytest.mark.parametrize("name", RELATED)
@pytest.mark.parametrize("receivers", [[], [0], [2], [1, 2, 3]])
def test_no_or_one_receiver_and_no_delays_at_all(name, receivers):
    problem = Problem(full_mesh(4, lambda a, b: 0), 0, receivers, [0] * 4)
    assert_valid(problem, build(problem, name, "min-sum"))


@pytest.mark.parametrize("name", RELATED)
def test_an_unreachable_receiver_is_named_and_an_unreachable_bystander_ignored(name):
    graph = Graph(3, [(0, 1, 5)])
    with pytest.raises(TreeError, match="node 2"):
        build(Problem(graph, 0, [1, 2], [1] * 3), name, "min-sum")
    if name != "min-depth":
        assert build(Problem(graph, 0, [1], [1] * 3), name, "min-sum").children == {0: [1]}


@pytest.mark.parametrize("name", RELATED)
def test_bounds_that_cannot_be_met_are_exceeded_or_refused(name):
    problem = Problem(full_mesh(4), 0, [1, 2, 3], [1] * 4, max_fanout=[2, 0, 0, 0])
    assert not list(shapes(problem))
    if name in HEURISTICS:
        assert_valid(problem, build(problem, name, "min-sum"))
    else:
        with pytest.raises(TreeError, match="no tree within the fan-out bounds"):
            build(problem, name, "min-sum")


@pytest.mark.parametrize("name", ["mddbst", "find-tree", "mlrs", "min-depth", "min-cost", "omni", "omni-greedy"])
def test_bounds_that_can_be_met_are(name):
    rng = random.Random(1)
    fanouts = [rng.randint(1, 3) for _ in range(30)]
    problem = Problem(plane(30, rng), 0, range(22), [0.5] * 30, max_fanout=fanouts)
    tree = build(problem, name, "min-sum")
    assert_valid(problem, tree)
    assert within_fanouts(problem, tree)


@pytest.mark.parametrize("name", [name for name in RELATED if ALGORITHMS[name].in_daemon])
def test_the_daemons_algorithms_pause_and_slicing_changes_nothing(name):
    problem = Problem(plane(16, random.Random(2)), 0, range(12), [9] * 16)
    stale = Tree({0: [3, 99], 3: [4, 0], 99: [5]})
    sliced, whole = search(problem, name, "min-max", stale), search(problem, name, "min-max", stale)
    whole.advance(1 << 60)
    slices = 0
    while not sliced.done:
        sliced.advance(1)
        slices += 1
    assert_valid(problem, sliced.tree)
    assert slices > 1
    assert sliced.tree == whole.tree


def test_without_the_lab_extra_the_daemons_algorithms_work_and_the_others_say_what_to_install():
    program = """
import sys
sys.modules["scipy"] = None
from overlayd.trees.algorithms import ALGORITHMS
[algorithm.load() for algorithm in ALGORITHMS.values() if algorithm.in_daemon]
print("loaded")
ALGORITHMS["omni-ip"].load()
"""
    ran = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert ran.stdout == "loaded\n"
    assert ran.stderr.endswith("needs scipy: install overlayd with its lab extra, as 'overlayd[lab]'\n")


def test_an_option_of_another_algorithm_is_refused():
    with pytest.raises(TreeError, match="lrf takes no alpha"):
        build(Problem(full_mesh(2), 0, [1], [1, 1]), "lrf", "min-max", alpha=0.5)
