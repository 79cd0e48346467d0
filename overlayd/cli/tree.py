"""`overlayd tree`: the tree for a problem file, and its stripes where those are faster."""

import argparse
import json
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from overlayd.cli._printing import table_lines, warn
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
from overlayd.trees.stripes import Prediction, StripeSearch, Striping, predict

if TYPE_CHECKING:
    from overlayd.trees.related import send_order
else:
    send_order = LazyModule("overlayd.trees.related.send_order")

MAX_NODES = 50_000  # the time to build a tree grows at least as the square of the nodes
_FOR_ANY_SIZE = ("spt", "direct")
_MAX_NAMED = 5


class _Stripes(NamedTuple):
    striping: Striping
    prediction: Prediction
    build_ms: float

    def summary(self) -> str:
        cut = f"{self.striping.stripes} stripes over {len(self.striping.trees)} trees"
        return f"{cut}: mean {self.prediction.mean_ms:.1f} ms, last receiver {self.prediction.max_ms:.1f} ms"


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
    problem, names = read_problem(arguments.file, None if arguments.algorithm in _FOR_ANY_SIZE else MAX_NODES)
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

    # As in a running node, an algorithm that was asked for by name gives one tree.
    stripes = _stripe(problem, objective, tree) if arguments.algorithm in (None, "auto") else None
    text = _render(arguments.format, problem, tree, stripes, names, f"{name} for {objective}", build_ms)
    if arguments.format in ("dot", "svg"):
        # Both read character references, which come out right whatever the encoding of the output.
        text = text.encode("ascii", "xmlcharrefreplace").decode()
    elif not (sys.stdout.encoding or "utf").lower().startswith("utf"):
        text = text.translate(PLAIN_BRANCHES)
    print(text, flush=True)

    if over := [f'"{names[node]}" by {count}' for node, count in overloads(problem, tree).items()]:
        more = f" and {len(over) - _MAX_NAMED} more" * (len(over) > _MAX_NAMED)
        warn(f"the tree exceeds max_fanout at {', '.join(over[:_MAX_NAMED])}{more}")
    missed = list(_missed_limits(problem, tree, stripes, name, arguments.budget))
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


def _stripe(problem: Problem, objective: str, tree: Tree) -> _Stripes | None:
    if problem.fragments == 1 or problem.switch_ms:
        return None
    started = time.perf_counter()
    striping = StripeSearch(problem, objective, tree).finish()
    build_ms = 1e3 * (time.perf_counter() - started)
    return None if striping is None else _Stripes(striping, predict(problem, striping), build_ms)


def _named(tree: Tree, names: list[str]) -> dict[str, list[str]]:
    return {names[parent]: [names[child] for child in row] for parent, row in tree.children.items()}


def _render(
    form: str, problem: Problem, tree: Tree, stripes: _Stripes | None, names: list[str], method: str, build_ms: float
) -> str:
    children = _named(tree, names)
    mean_ms, max_ms = mean_and_max_ms(problem, tree)
    paid = {names[node]: copies for node, copies in paid_copies(problem, tree).items()}
    if form == "json":
        result = {"children": children, "mean_ms": mean_ms, "max_ms": max_ms, "build_ms": round(build_ms, 4)}
        if any(problem.prices):
            result |= {"cost": cost(problem, tree), "paid_copies": paid}
        if problem.delay_bound_ms is not None:
            result["within_bound"] = max_ms <= bound_ms(problem)
        if stripes is not None:
            result["striped"] = _stripes_as_json(problem, stripes, names)
        return json.dumps(result)
    if form == "dot":
        return render_dot(problem, tree, names, f"Faster than this tree are {stripes.summary()}" if stripes else "")
    order = "" if tree.ordered else " (expected, for children in no set order)"
    delays = f"mean {mean_ms:.1f} ms, last receiver {max_ms:.1f} ms{order}"
    if form == "svg":
        return render_svg(problem, tree, names, f"{method}: {delays}", stripes.prediction if stripes else None)
    arrival_ms = {names[node]: time_ms for node, time_ms in arrivals(problem, tree).items()}
    lines = [render_text(children, names[problem.source], arrival_ms), "", delays]
    if any(problem.prices):
        copies = ", ".join(f"{count} by {printable(relay)}" for relay, count in paid.items()) or "none"
        lines.append(f"cost {cost(problem, tree):g}; paid copies: {copies}")
    lines.append(f"built by {method} in {build_ms:.2f} ms")
    return "\n".join(lines + (_stripes_as_text(problem, stripes, names) if stripes else []))


def _stripes_as_json(problem: Problem, stripes: _Stripes, names: list[str]) -> dict[str, object]:
    striping, prediction, build_ms = stripes
    result: dict[str, object] = {
        "stripes": striping.stripes,
        "trees": [_named(tree, names) for tree in striping.trees],
        "copies": {names[node]: copies for node, copies in prediction.copies.items()},
        "arrival_ms": {names[node]: time_ms for node, time_ms in prediction.arrival_ms.items()},
        "mean_ms": prediction.mean_ms,
        "max_ms": prediction.max_ms,
        "build_ms": round(build_ms, 4),
    }
    if any(problem.prices):
        result["cost"] = prediction.cost
    if problem.delay_bound_ms is not None:
        result["within_bound"] = prediction.max_ms <= bound_ms(problem)
    return result


def _stripes_as_text(problem: Problem, stripes: _Stripes, names: list[str]) -> list[str]:
    arrival_ms, copies = stripes.prediction.arrival_ms, stripes.prediction.copies
    rows = [
        [names[node], f"{copies.get(node, 0):.2f}", f"{arrival_ms[node]:.1f} ms" if node in arrival_ms else ""]
        for node in sorted({*copies, *arrival_ms}, key=lambda node: (node != problem.source, arrival_ms.get(node, 0)))
    ]
    return [
        "\nA node would send this event in stripes instead. SENDS is how many times its size each node sends.\n",
        *table_lines([["NODE", "SENDS", "ARRIVAL"], *rows], right=(1, 2)),
        "",
        stripes.summary() + f", cost {stripes.prediction.cost:.3g}" * any(problem.prices),
        f"built in {stripes.build_ms:.2f} ms",
    ]


def _missed_limits(
    problem: Problem, tree: Tree, stripes: _Stripes | None, name: str, budget: float | None
) -> Iterator[str]:
    last_ms = stripes.prediction.max_ms if stripes else mean_and_max_ms(problem, tree)[1]
    if last_ms > bound_ms(problem):
        kind = "plan" if stripes else "tree"
        bound = f"the delay bound of {problem.delay_bound_ms:g} ms"
        if name == "min-cost":
            yield f"{bound} cannot be met: the fastest {kind} found takes {last_ms:g} ms"
        else:
            yield f"this {kind} takes {last_ms:g} ms and misses {bound}; min-cost searches for one that meets it"
    if budget is not None and cost(problem, tree) > budget * ROUNDING:
        yield f"{name} found no tree within the budget of {budget:g}: this one costs {cost(problem, tree):g}"
