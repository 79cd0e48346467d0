"""`overlayd tree`: the tree for a problem file."""

import argparse
import json
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from overlayd.cli._printing import warn
from overlayd.cli._values import between, checked
from overlayd.daemon.units import parse_number
from overlayd.errors import INTERPRETED, UsageError
from overlayd.lab.drawing import PLAIN_BRANCHES, render_dot, render_svg, render_text
from overlayd.lab.latency.text import name_of
from overlayd.lab.problem_file import read_problem
from overlayd.lazy import LazyModule
from overlayd.text import printable
from overlayd.trees import Problem, Tree, TreeError, arrivals, build, mean_and_max_ms
from overlayd.trees.algorithms import ALGORITHMS
from overlayd.trees.buffers import COMPILED
from overlayd.trees.errors import needing_lab_extra
from overlayd.trees.mdom.routing_table import RoutingTable
from overlayd.trees.problem import OBJECTIVES
from overlayd.trees.related.shaping import ROUNDING, bound_ms, cost, overloads, paid_copies

if TYPE_CHECKING:
    from overlayd.trees.related import send_order
else:
    send_order = LazyModule("overlayd.trees.related.send_order")

_MAX_NAMED = 5


def configure(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "algorithms:\n" + "\n".join(f"  {name:13}{each.summary}" for name, each in ALGORITHMS.items())
    flag, amount = parser.add_argument, checked(parse_number)
    flag("file", metavar="FILE", help="JSON with source, receivers, nodes and links; - is standard input")
    flag("--algorithm", choices=ALGORITHMS, metavar="A", help="default: auto, or min-cost under a delay bound")
    flag("--objective", choices=OBJECTIVES, help="the mean delay (default), or the last receiver's")
    flag("--delay-bound-ms", type=amount, metavar="MS", help="in place of the file's delay_bound_ms")
    flag("--budget", type=amount, metavar="COST", help="for find-tree and min-depth: the most to pay relays")
    flag(
        "--alpha",
        type=between(parse_number, "0", "1"),
        help="for find-tree: 0 favours near nodes, 1 high fan-outs (default: 0.3)",
    )
    flag("--unordered", action="store_true", help="for exact and mlrs: plan for children in no set order")
    form = parser.add_mutually_exclusive_group().add_argument
    form("--format", choices=["text", "json", "dot", "svg"], default="text", help="default: text")
    form("--json", action="store_const", const="json", dest="format", help="the same as --format json")


def run(arguments: argparse.Namespace) -> int:
    problem, names = read_problem(arguments.file)
    if arguments.delay_bound_ms is not None:
        problem.delay_bound_ms = arguments.delay_bound_ms
    name = arguments.algorithm or ("auto" if problem.delay_bound_ms is None else "min-cost")
    objective = ALGORITHMS[name].objective or arguments.objective or OBJECTIVES[0]
    if arguments.objective not in (None, objective):
        warn(f"{name} knows only {objective}, and builds its tree for that")
    if not COMPILED:
        warn(INTERPRETED)
    try:
        tree, build_ms = _timed_build(problem, name, objective, _options(arguments, name))
    except TreeError as error:
        cause = error if error.node is None else error.named(f'"{names[error.node]}"')
        raise TreeError(printable(f"{name_of(arguments.file)}: {cause}")) from error

    text = _render(arguments.format, problem, tree, names, f"{name} for {objective}", build_ms)
    if arguments.format in ("dot", "svg"):
        # Both read character references, which come out right whatever the encoding of the output.
        text = text.encode("ascii", "xmlcharrefreplace").decode()
    elif not (sys.stdout.encoding or "utf").lower().startswith("utf"):
        text = text.translate(PLAIN_BRANCHES)
    print(text, flush=True)

    if over := [f'"{names[node]}" by {count}' for node, count in overloads(problem, tree).items()]:
        more = f" and {len(over) - _MAX_NAMED} more" * (len(over) > _MAX_NAMED)
        warn(f"the tree exceeds max_fanout at {', '.join(over[:_MAX_NAMED])}{more}")
    missed = list(_missed_limits(problem, tree, name, arguments.budget))
    for limit in missed:
        warn(limit)
    return 1 if missed else 0


def _options(arguments: argparse.Namespace, name: str) -> dict[str, float]:
    given = {"alpha": arguments.alpha, "budget": arguments.budget, "ordered": False if arguments.unordered else None}
    options = {option: value for option, value in given.items() if value is not None}
    for option in options.keys() - set(ALGORITHMS[name].options):
        takers = " and ".join(other for other, algorithm in ALGORITHMS.items() if option in algorithm.options)
        raise UsageError(f"--{option.replace('ordered', 'unordered')} is for {takers}, not {name}")
    return options


def _timed_build(problem: Problem, name: str, objective: str, options: dict[str, float]) -> tuple[Tree, float]:
    # A running node has these at hand, so they are not part of the build time.
    ALGORITHMS[name].load()
    if ALGORITHMS[name].uses_paths:
        problem.paths = RoutingTable(problem).fill()
    if problem.switch_ms:
        with needing_lab_extra("switch_ms"):
            best_order = send_order.best_order
    started = time.perf_counter()
    tree = build(problem, name, objective, **options)
    if problem.switch_ms and tree.ordered:
        tree = best_order(problem, objective, tree)
    return tree, 1e3 * (time.perf_counter() - started)


def _render(form: str, problem: Problem, tree: Tree, names: list[str], method: str, build_ms: float) -> str:
    children = {names[parent]: [names[child] for child in row] for parent, row in tree.children.items()}
    mean_ms, max_ms = mean_and_max_ms(problem, tree)
    paid = {names[node]: copies for node, copies in paid_copies(problem, tree).items()}
    if form == "json":
        result = {"children": children, "mean_ms": mean_ms, "max_ms": max_ms, "build_ms": round(build_ms, 4)}
        if any(problem.prices):
            result |= {"cost": cost(problem, tree), "paid_copies": paid}
        if problem.delay_bound_ms is not None:
            result["within_bound"] = max_ms <= bound_ms(problem)
        return json.dumps(result)
    if form == "dot":
        return render_dot(problem, tree, names)
    order = "" if tree.ordered else " (expected, for children in no set order)"
    delays = f"mean {mean_ms:.1f} ms, last receiver {max_ms:.1f} ms{order}"
    if form == "svg":
        return render_svg(problem, tree, names, f"{method}: {delays}")
    arrival_ms = {names[node]: time_ms for node, time_ms in arrivals(problem, tree).items()}
    lines = [render_text(children, names[problem.source], arrival_ms), "", delays]
    if any(problem.prices):
        copies = ", ".join(f"{count} by {printable(relay)}" for relay, count in paid.items()) or "none"
        lines.append(f"cost {cost(problem, tree):g}; paid copies: {copies}")
    return "\n".join([*lines, f"built by {method} in {build_ms:.2f} ms"])


def _missed_limits(problem: Problem, tree: Tree, name: str, budget: float | None) -> Iterator[str]:
    last_ms = mean_and_max_ms(problem, tree)[1]
    if last_ms > bound_ms(problem):
        bound = f"the delay bound of {problem.delay_bound_ms:g} ms"
        if name == "min-cost":
            yield f"{bound} cannot be met: the fastest tree found takes {last_ms:g} ms"
        else:
            yield f"this tree takes {last_ms:g} ms and misses {bound}; min-cost searches for one that meets it"
    if budget is not None and cost(problem, tree) > budget * ROUNDING:
        yield f"{name} found no tree within the budget of {budget:g}: this one costs {cost(problem, tree):g}"
