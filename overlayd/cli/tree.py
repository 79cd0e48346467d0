"""`overlayd tree`: the tree for a problem file."""

import argparse
import json
import sys
import time

from overlayd.lab.drawing import printable, render_text
from overlayd.lab.problem_file import read_problem
from overlayd.trees import ALGORITHMS, COMPILED, OBJECTIVES, TreeError, arrivals, build, mean_and_max_ms
from overlayd.trees.routing_table import RoutingTable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "algorithms:\n" + "\n".join(f"  {name:12}{each.summary}" for name, each in ALGORITHMS.items())
    parser.add_argument("file", metavar="FILE", help="JSON with source, receivers, nodes and links")
    parser.add_argument("--algorithm", choices=ALGORITHMS, default="auto", metavar="A", help="default: auto")
    parser.add_argument("--objective", choices=OBJECTIVES, help="the mean delay (default), or the last receiver's")
    parser.add_argument("--json", action="store_true", help="print the tree and its delays as JSON")


def run(arguments: argparse.Namespace) -> int:
    problem, names = read_problem(arguments.file)
    algorithm = ALGORITHMS[arguments.algorithm]
    objective = algorithm.objective or arguments.objective or OBJECTIVES[0]
    if arguments.objective not in (None, objective):
        print(f"overlayd: {arguments.algorithm} knows only {objective}, and builds its tree for that", file=sys.stderr)
    if not COMPILED:
        print("overlayd: running interpreted, far slower; reinstall with a C compiler present", file=sys.stderr)

    # A running node has these at hand, so they are not part of the build time.
    algorithm.load()
    if algorithm.uses_paths:
        problem.paths = RoutingTable(problem).fill()
    started = time.perf_counter()
    try:
        tree = build(problem, arguments.algorithm, objective)
    except TreeError as error:
        cause = error if error.node is None else error.named(f'"{names[error.node]}"')
        raise TreeError(printable(f"{arguments.file}: {cause}")) from error
    build_ms = 1e3 * (time.perf_counter() - started)

    children = {names[parent]: [names[child] for child in row] for parent, row in tree.children.items()}
    mean_ms, max_ms = mean_and_max_ms(problem, tree)
    if arguments.json:
        print(json.dumps({"children": children, "mean_ms": mean_ms, "max_ms": max_ms, "build_ms": round(build_ms, 4)}))
        return 0
    arrival_ms = {names[node]: time_ms for node, time_ms in arrivals(problem, tree).items()}
    order = "" if tree.ordered else " (expected, for children in no set order)"
    text = (
        f"{render_text(children, names[problem.source], arrival_ms)}\n\n"
        f"mean {mean_ms:.1f} ms, last receiver {max_ms:.1f} ms{order}\n"
        f"built by {arguments.algorithm} for {objective} in {build_ms:.2f} ms"
    )
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    return 0
