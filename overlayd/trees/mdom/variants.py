"""The four algorithms of Mokhtarian and Jacobsen, "Minimum-Delay Overlay Multicast" (INFOCOM 2013).

All are heuristics: the paper shows that neither problem has a good approximation. They know nothing of fragments, so
they take Δ to be the time to send the whole event, and of fan-out bounds they keep only 0.
"""

from array import array
from collections.abc import Generator
from copy import copy

from overlayd.trees.draft import Draft
from overlayd.trees.growth import Growth
from overlayd.trees.mdom.attaching import CheapestFirst, FarthestFirst
from overlayd.trees.mdom.rerouting import FarthestLeaf, TopDown
from overlayd.trees.mdom.routing_table import RoutingTable
from overlayd.trees.problem import MIN_MAX, MIN_SUM, Problem
from overlayd.trees.tree import STEP_WORK, Steps, Tree

Drafting = Generator[int, None, Draft]


def msdom_e(problem: Problem, objective: str, previous: Tree | None) -> Steps:
    """Attaches whichever node adds least to the expected delay of all (Eq. 2), until the receivers are in. O(N²).

    Line 8 of the pseudocode says t[v], where the prose means t[u]. It minimises the delay to every node that it
    attaches, receiver or not, so it is weak on small sets of receivers.
    """
    return (yield from efficient(problem, MIN_SUM)).tree(False)


def mmdom_e(problem: Problem, objective: str, previous: Tree | None) -> Steps:
    """Attaches the farthest receiver by its quickest path, until all are in. At worst one Dijkstra run a receiver.

    Line 16 of the pseudocode picks the farthest node, where the prose means the farthest receiver.
    """
    return (yield from efficient(problem, MIN_MAX)).tree(True)


def msdom_f(problem: Problem, objective: str, previous: Tree | None) -> Steps:
    """Goes down the shortest-path tree, and moves each subtree to the neighbour's path that saves most. O(N·D·L).

    The paper leaves `SavingByRouteChange` open. Here it is the true change in the objective when the path joins the
    tree at its last node that is in it.
    """
    return (yield from fast(problem, MIN_SUM)).tree(False)


def mmdom_f(problem: Problem, objective: str, previous: Tree | None) -> Steps:
    """Moves the farthest leaf of the shortest-path tree to a better neighbour's path, at most N / log N times.

    The saving is as in `msdom_f`. Children are ordered by height plus the link to them, which the prose omits.
    """
    return (yield from fast(problem, MIN_MAX)).tree(True)


def efficient(problem: Problem, objective: str) -> Drafting:
    whole = _in_one_piece(problem)
    draft = CheapestFirst(whole) if objective == MIN_SUM else FarthestFirst(whole)
    return (yield from _finish(draft, problem, objective))


def fast(problem: Problem, objective: str) -> Drafting:
    paths = problem.paths
    if paths is None:
        paths = table = RoutingTable(problem)
        yield from iter(table.fill_next, 0)
    whole = _in_one_piece(problem)
    # The routing table's best paths make the same tree, but for ties, and may lag behind the graph.
    shortest = Growth(whole, objective)
    shortest.shortest_paths()
    yield shortest.take_work()
    draft = TopDown(whole, paths, shortest) if objective == MIN_SUM else FarthestLeaf(whole, paths, shortest)
    return (yield from _finish(draft, problem, objective))


def _in_one_piece(problem: Problem) -> Problem:
    if problem.fragments == 1:
        return problem
    whole = copy(problem)
    whole.send_ms = array("d", [problem.fragments * send_ms for send_ms in problem.send_ms])
    whole.fragments = 1
    return whole


def _finish(draft: Draft, problem: Problem, objective: str) -> Drafting:
    while not draft.advance(STEP_WORK):
        yield draft.take_work()
    result = Draft(problem, objective)
    result.copy(draft)
    result.prune()
    result.measure()
    yield draft.take_work() + result.take_work()
    return result
