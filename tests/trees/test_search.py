"""What holds for each of the daemon's core algorithms."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import overlayd
from overlayd.trees import Graph, Problem, TreeError, build, search
from overlayd.trees.problem import OBJECTIVES
from tests.trees import interpreted
from tests.trees.related.small import assert_valid
from tests.trees.samples import awkward, overlay

CORE = interpreted.ALGORITHMS


@pytest.mark.parametrize("name", CORE)
def test_trees_are_valid_on_awkward_problems(name):
    for seed in range(300):
        problem = awkward(seed, 10)
        assert_valid(problem, build(problem, name, OBJECTIVES[seed % 2]))


@pytest.mark.parametrize("name", CORE)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_there_is_always_a_tree_and_slicing_never_changes_the_last(name, objective):
    problem = overlay(3, 30, receivers=20)
    running = search(problem, name, objective)
    while not running.done:
        assert_valid(problem, running.tree)
        running.advance(1)
    running.advance(1)
    assert running.tree == build(problem, name, objective)


@pytest.mark.parametrize("name", ["msdom-e", "mmdom-e", "msdom-f", "mmdom-f", "auto"])
def test_a_large_search_pauses(name):
    running = search(overlay(1, 600, degree=30), name, "min-sum")
    running.advance(30_000)
    assert not running.done


@pytest.mark.parametrize("name", [*CORE, "direct"])
def test_a_receiver_out_of_reach_is_named_at_once(name):
    line = Graph(3, [(0, 1, 5), (1, 2, 5)])
    with pytest.raises(TreeError, match="to node 2"):
        search(Problem(line, 0, [1, 2], [1] * 3, max_fanout=[0, 0, 0]), name, "min-sum")
    assert build(Problem(line, 0, [0, 1, 1], [1] * 3, max_fanout=[0, 0, 0]), name, "min-sum").children == {0: [1]}


@pytest.mark.parametrize(("name", "objective"), [("best", "min-sum"), ("auto", "fast")])
def test_an_unknown_name_gets_the_choices(name, objective):
    with pytest.raises(TreeError, match=r"unknown .* choose from"):
        search(overlay(1, 4), name, objective)


def test_interpreted_sources_build_the_same_trees_within_their_arrays(tmp_path):
    shutil.copytree(Path(overlayd.__file__).parent, tmp_path / "overlayd", ignore=shutil.ignore_patterns("*.so"))
    script = f"import sys; sys.path[:0] = [{str(tmp_path)!r}]; from tests.trees.interpreted import main; main()"
    run = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    # Where the compiler fuses multiplications, a tie may fall the other way.
    pairs = list(zip(json.loads(run.stdout), interpreted.scores(), strict=True))
    assert sum(theirs == pytest.approx(ours) for theirs, ours in pairs) >= 0.95 * len(pairs)


def test_importing_needs_no_numpy():
    script = "import sys, overlayd.trees; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
