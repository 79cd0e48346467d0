"""`overlayd evaluate`: a forecast for the user's own sites, or the papers' studies."""

import argparse
import sys
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path

from overlayd.cli._printing import print_json, print_table, warn
from overlayd.cli._values import between, count, rate, seed
from overlayd.daemon.units import parse_number, parse_size
from overlayd.errors import INTERPRETED
from overlayd.lab.evaluation import report
from overlayd.lab.evaluation.study import EvaluationError, Results, Study
from overlayd.lab.geography import world
from overlayd.lab.latency import LatencyTable, Overrides, add_latency_flags, read_latencies
from overlayd.lab.latency.text import tidy
from overlayd.text import printable, quoted, suggest
from overlayd.trees.buffers import COMPILED
from overlayd.trees.errors import needing_lab_extra
from overlayd.trees.problem import OBJECTIVES

SWEEPS = ("nodes", "degree", "receivers", "send", "fluctuation", "models")
CLAIMS = ("omni", "alpha", "brosh", "optimum", "min-cost")
USUAL_NODES, USUAL_FLEET, USUAL_RUNS, USUAL_SOURCES = 200, 32, 5, 12

_FORECAST_FLAGS = ("size", "uplink", "source", "to", "relay", "objective")
_STUDY_FLAGS = ("study", "runs", "degree", "send_ms", "model")
_WIDTH = 110


def configure(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument
    flag("table", nargs="?", metavar="FILE", help="a latency file (default: cities, by a model)")
    flag("--matrix", metavar="FILE", help="the same, as the other commands take it")
    flag("--nodes", type=count(2, 5000), metavar="N", help="use only so many of its nodes")
    flag("--seed", type=seed, default=0, help="of all that is drawn at random (default: 0)")
    flag("--out", type=Path, metavar="DIR", help="for CSV and plots (default: evaluation, and none for a forecast)")
    flag("--json", action="store_true", help="print the results as JSON")

    flag = parser.add_argument_group("a forecast: what direct unicast and overlayd would deliver").add_argument
    flag("--size", type=between(parse_size, "0", "16MiB"), help="of an event (default: 1kB)")
    flag("--uplink", type=_uplink, action="append", metavar="[NAME=]RATE", help="of one node, or of all without one")
    flag("--source", action="append", metavar="NAME", help=f"repeatable (default: up to {USUAL_SOURCES} nodes in turn)")
    flag("--to", action="append", metavar="NAME", help="a receiver; repeatable (default: every node)")
    flag("--relay", action="append", metavar="NAME", help="an extra node that only relays: show what it would gain")
    flag("--objective", choices=OBJECTIVES, help="the mean delay (default), or the last receiver's")

    flag = parser.add_argument_group(f"studies, on up to {USUAL_NODES} nodes unless --nodes says more").add_argument
    names = f"repeatable: {', '.join(SWEEPS)} (the default: all these), {', '.join(CLAIMS)}"
    flag("--study", action="append", choices=SWEEPS + CLAIMS, metavar="NAME", help=names)
    flag("--runs", type=count(1, 1000), metavar="N", help=f"at each point (default: {USUAL_RUNS})")
    flag("--degree", type=count(1, 5000), metavar="D", help="mean links a node (default: a tenth of N)")
    flag(
        "--send-ms",
        type=between(parse_number, "0", "100000"),
        metavar="MS",
        help="mean time to send a copy (default: 100)",
    )
    flag("--model", choices=["small-world", "random", "power-law"], help="of the overlay (default: small-world)")
    add_latency_flags(parser)


def _uplink(text: str) -> tuple[str | None, float]:
    name, named, value = text.rpartition("=")
    return name if named else None, rate(value)


def run(arguments: argparse.Namespace) -> int:
    for_forecast, for_studies = (
        [f"--{name.replace('_', '-')}" for name in flags if getattr(arguments, name) is not None]
        for flags in (_FORECAST_FLAGS, _STUDY_FLAGS)
    )
    if for_forecast and for_studies:
        raise EvaluationError(f"{for_forecast[0]} is for a forecast and {for_studies[0]} for studies: run each alone")
    if arguments.table and arguments.matrix:
        raise EvaluationError("give one latency file, with --matrix or without")
    if path := arguments.table or arguments.matrix:
        table = read_latencies(path, Overrides.from_flags(arguments))
    else:
        table = world(arguments.nodes or (USUAL_FLEET if for_forecast else USUAL_NODES), arguments.seed)
    if (arguments.nodes or 2) > len(table.names):
        raise EvaluationError(f"cannot take {arguments.nodes or 2} nodes from a latency table of {len(table.names)}")
    print(table.description, file=sys.stderr)
    if not COMPILED:
        warn(INTERPRETED)

    forecasting = for_forecast or (table.uplink_bps and not for_studies)
    with needing_lab_extra("evaluate"):
        studies = [_forecast(arguments, table)] if forecasting else _studies(arguments, table)
        out = arguments.out or (None if forecasting else Path("evaluation"))
        save = _saver(out) if out else None
    documents = []
    for study in studies:
        results = Results(study, _progress(study.name))
        if save:
            save(results)
        if arguments.json:
            documents.append(report.as_json(results))
        else:
            _show(results)
    if arguments.json:
        print_json({"latencies": table.description, "studies": documents})
    if out:
        print(f"CSV and plots are in {printable(str(out))}", file=sys.stderr)
    return 0


def _studies(arguments: argparse.Namespace, table: LatencyTable) -> list[Study]:
    from overlayd.lab.evaluation.claims import Claims
    from overlayd.lab.evaluation.sweeps import Setting, Sweeps, complete_delays

    delays = complete_delays(table)
    nodes, runs = arguments.nodes or min(USUAL_NODES, len(delays)), arguments.runs or USUAL_RUNS
    degree = min(arguments.degree or max(4, nodes // 10), nodes - 1)
    send_ms = 100 if arguments.send_ms is None else arguments.send_ms
    base = Setting(nodes, degree, nodes - 1, send_ms, arguments.model or "small-world")
    sweeps, claims = Sweeps(delays, base, runs, arguments.seed), Claims(delays, nodes, runs, arguments.seed)
    return [(sweeps if name in SWEEPS else claims).study(name) for name in dict.fromkeys(arguments.study or SWEEPS)]


def _forecast(arguments: argparse.Namespace, table: LatencyTable) -> Study:
    from overlayd.lab.evaluation.forecast import MAX_NODES, Fleet, Traffic, forecast
    from overlayd.lab.evaluation.sweeps import complete_delays

    sources, receivers, relays = (_names(table, flag, getattr(arguments, flag)) for flag in ("source", "to", "relay"))
    for name in relays:
        if name in sources or name in receivers:
            raise EvaluationError(f"{quoted(name)} is given as --relay, so it can neither publish nor receive")
    rates = dict(arguments.uplink or ())
    usual_bps = rates.pop(None, None)
    uplink_bps = table.uplink_bps | {_names(table, "uplink", [name])[0]: bps for name, bps in rates.items()}

    wanted = arguments.nodes or len(table.names)
    if wanted > MAX_NODES:
        raise EvaluationError(f"a forecast takes at most {MAX_NODES} nodes, not {wanted}: draw some with --nodes")
    named = dict.fromkeys([*sources, *receivers, *relays])
    drawn = [name for name in table.sample(wanted, arguments.seed).names if name not in named]
    kept = {*named, *drawn[: max(0, wanted - len(named))]}
    nodes = [node for node, name in enumerate(table.names) if name in kept]
    names = [table.names[node] for node in nodes]
    for name in names:
        if uplink_bps.setdefault(name, usual_bps) is None:
            raise EvaluationError(f"the uplink of {quoted(name)} is unknown: give --uplink RATE, such as 100Mbit")

    sites = [name for name in names if name not in relays]
    receivers = receivers or sites
    publishers = [name for name in sources or sites if set(receivers) - {name}]
    if not publishers or len(publishers) < len(sources):
        raise EvaluationError("a forecast needs a receiver besides each source")
    if not sources:
        shown = min(USUAL_SOURCES, len(publishers))
        publishers = [publishers[at * len(publishers) // shown] for at in range(shown)]
    fleet = Fleet(names, complete_delays(table)[nodes][:, nodes], {name: uplink_bps[name] for name in names})
    size = 1000 if arguments.size is None else arguments.size
    return forecast(fleet, Traffic(size, arguments.objective or OBJECTIVES[0], publishers, receivers, relays))


def _names(table: LatencyTable, flag: str, given: Sequence[str] | None) -> list[str]:
    names = list(dict.fromkeys(map(tidy, given or ())))
    for name in names:
        if name not in table.names:
            hint = suggest(name, table.names, quoted)
            raise EvaluationError(f"--{flag}: the latency table has no node {quoted(name)}{hint}")
    return names


def _saver(out: Path) -> Callable[[Results], None]:
    """Makes the folder at once, so that a wrong path costs no run."""
    from overlayd.lab.evaluation.plots import write_plot

    def attempt(write: Callable[[], None]) -> None:
        try:
            write()
        except OSError as error:
            raise EvaluationError(printable(f"cannot write to {error.filename or out}: {error.strerror}")) from error

    def save(results: Results) -> None:
        attempt(lambda: report.write_csv(results, out / f"{results.study.name}.csv"))
        attempt(lambda: write_plot(results, out / f"{results.study.name}.svg"))

    attempt(lambda: out.mkdir(parents=True, exist_ok=True))
    return save


def _progress(name: str) -> Callable[[int, int], None]:
    def show(done: int, total: int) -> None:
        if sys.stderr.isatty():
            print(
                f"\r\x1b[K{f'{name}: run {done + 1} of {total}' * (done < total)}", end="", file=sys.stderr, flush=True
            )
        elif done < total and done % -(-total // 4) == 0:
            print(f"{name}: run {done + 1} of {total}", file=sys.stderr)

    return show


def _show(results: Results) -> None:
    study = results.study
    runs = f" Means of {study.runs} runs." * (study.runs > 1)
    print(f"\n== {study.name} ==\n{textwrap.fill(study.method + runs, _WIDTH)}")
    for figure in results.algorithms:
        heading, rows = report.table(results, figure)
        print(f"\n{figure}")
        print_table(heading, rows, right=range(1, len(heading)))
        for comparison in study.comparisons:
            if comparison.figure == figure and (verdict := report.verdict(results, comparison)):
                print(f"- {verdict}")
    sys.stdout.flush()
