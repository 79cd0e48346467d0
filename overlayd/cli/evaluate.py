"""`overlayd evaluate`: a forecast for the user's own sites, or the papers' studies."""

import argparse
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from overlayd.cli._printing import print_json, print_table, warn
from overlayd.cli._values import between, count, rate, seed
from overlayd.daemon.units import parse_number, parse_size
from overlayd.errors import INTERPRETED, UsageError
from overlayd.lab.evaluation import report
from overlayd.lab.evaluation.study import MAX_USUAL_JOBS, EvaluationError, Results, Study
from overlayd.lab.geography import world
from overlayd.lab.latency import LatencyTable, Overrides, add_latency_flags, read_latencies
from overlayd.lab.latency.text import tidy
from overlayd.lazy import LazyModule
from overlayd.text import printable, quoted, suggest
from overlayd.trees.buffers import COMPILED
from overlayd.trees.errors import needing_lab_extra
from overlayd.trees.problem import OBJECTIVES

# Most of these need the lab extra.
if TYPE_CHECKING:
    from rich import console, progress

    from overlayd.lab.evaluation import claims, forecast, omni_protocol, plots, sweeps
else:
    console, progress = LazyModule("rich.console"), LazyModule("rich.progress")
    claims, forecast, omni_protocol, plots, sweeps = (
        LazyModule(f"overlayd.lab.evaluation.{name}")
        for name in ("claims", "forecast", "omni_protocol", "plots", "sweeps")
    )

SWEEPS = ("nodes", "degree", "receivers", "send", "fluctuation", "models")
CLAIMS = ("omni", "alpha", "brosh", "optimum", "min-cost")
PROTOCOL_STUDIES = ("omni-convergence", "omni-changes")
STUDIES = (*SWEEPS, "bound", *CLAIMS, *PROTOCOL_STUDIES)
USUAL_NODES, USUAL_FLEET, USUAL_RUNS, USUAL_SOURCES = 200, 32, 5, 12

_FORECAST_FLAGS = ("size", "uplink", "source", "to", "relay", "objective")
_STUDY_FLAGS = ("study", "runs", "jobs", "degree", "send_ms", "model")
_WIDTH = 110


def configure(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument
    flag(
        "table", nargs="?", metavar="FILE", help="a latency file, or - for standard input (default: cities, by a model)"
    )
    flag("--matrix", metavar="FILE", help="the same, as the other commands take it")
    flag("--nodes", type=count(2, 5000), metavar="N", help="use only so many of its nodes")
    flag("--seed", type=seed, default=0, help="of all that is drawn at random (default: 0)")
    flag("--out", type=Path, metavar="DIR", help="for CSV and plots (default: evaluation, and none for a forecast)")
    flag("--json", action="store_true", help="print the results as JSON")

    flag = parser.add_argument_group("a forecast: what direct unicast and overlayd would deliver").add_argument
    flag("--size", type=between(parse_size, "0", "16MiB"), help="of an event (default: 1kB)")
    flag("--uplink", type=_uplink, action="append", metavar="[NAME=]RATE", help="of one node, or of all without one")
    flag(
        "--source",
        action="append",
        metavar="NODES",
        help=f"that publish (default: up to {USUAL_SOURCES} nodes in turn)",
    )
    flag("--to", action="append", metavar="NODES", help="that receive, separated by commas (default: every node)")
    flag("--relay", action="append", metavar="NODES", help="extra nodes that only relay: show what they would gain")
    flag("--objective", choices=OBJECTIVES, help="the mean delay (default), or the last receiver's")

    flag = parser.add_argument_group(f"studies, on up to {USUAL_NODES} nodes unless --nodes says more").add_argument
    names = f"repeatable: {', '.join(SWEEPS)} (the default: all these), {', '.join(STUDIES[len(SWEEPS) :])}"
    flag("--study", action="append", choices=STUDIES, metavar="NAME", help=names)
    flag("--runs", type=count(1, 1000), metavar="N", help=f"at each point (default: {USUAL_RUNS})")
    flag("--jobs", type=count(1, 256), metavar="N", help=f"processes (default: one a core, up to {MAX_USUAL_JOBS})")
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
        raise UsageError(f"{for_forecast[0]} is for a forecast and {for_studies[0]} for studies: run each alone")
    if arguments.table and arguments.matrix:
        raise UsageError("give one latency file, with --matrix or without")
    if path := arguments.table or arguments.matrix:
        table = read_latencies(path, Overrides.from_flags(arguments))
    elif Overrides.from_flags(arguments) != Overrides():
        raise UsageError("the --latency-* flags are about a latency file, and there is none")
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
        with needing_lab_extra("evaluate"), _progress(study.name) as show_progress:
            results = Results(study, show_progress, arguments.jobs)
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
    delays = sweeps.complete_delays(table)
    nodes, runs = arguments.nodes or min(USUAL_NODES, len(delays)), arguments.runs or USUAL_RUNS
    degree = min(arguments.degree or max(4, nodes // 10), nodes - 1)
    send_ms = 100 if arguments.send_ms is None else arguments.send_ms
    base = sweeps.Setting(nodes, degree, nodes - 1, send_ms, arguments.model or "small-world")
    sweep = sweeps.Sweeps(delays, base, runs, arguments.seed)
    claim = claims.Claims(delays, nodes, runs, arguments.seed)

    def study(name: str) -> Study:
        if name in PROTOCOL_STUDIES:
            return omni_protocol.OmniStudies(delays, nodes, runs, arguments.seed).study(name)
        return (claim if name in CLAIMS else sweep).study(name)

    return [study(name) for name in dict.fromkeys(arguments.study or SWEEPS)]


def _forecast(arguments: argparse.Namespace, table: LatencyTable) -> Study:
    sources, receivers, relays = (_names(table, flag, getattr(arguments, flag)) for flag in ("source", "to", "relay"))
    for name in relays:
        if name in sources or name in receivers:
            raise UsageError(f"{quoted(name)} is given as --relay, so it can neither publish nor receive")
    rates = dict(arguments.uplink or ())
    usual_bps = rates.pop(None, None)
    uplink_bps = table.uplink_bps | {
        name: bps for text, bps in rates.items() for name in _names(table, "uplink", [text])
    }

    wanted = arguments.nodes or len(table.names)
    if wanted > (most := forecast.MAX_NODES):
        raise EvaluationError(f"a forecast takes at most {most} nodes, not {wanted}: draw some with --nodes")
    named = dict.fromkeys([*sources, *receivers, *relays])
    drawn = [name for name in table.sample(wanted, arguments.seed).names if name not in named]
    kept = {*named, *drawn[: max(0, wanted - len(named))]}
    names = [name for name in table.names if name in kept]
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
    delays = np.array(table.subset(names, complete=True).one_way_ms)
    fleet = forecast.Fleet(names, delays, {name: uplink_bps[name] for name in names})
    size = 1000 if arguments.size is None else arguments.size
    traffic = forecast.Traffic(size, arguments.objective or OBJECTIVES[0], publishers, receivers, relays)
    return forecast.forecast(fleet, traffic)


def _names(table: LatencyTable, flag: str, given: Sequence[str] | None) -> list[str]:
    """Commas separate names, unless the whole text is one node's name, such as "Washington, D.C."."""
    words = (word for text in given or () for word in ([text] if tidy(text) in table.names else text.split(",")))
    names = list(dict.fromkeys(map(tidy, words)))
    for name in names:
        if name not in table.names:
            hint = suggest(name, table.names, quoted)
            raise EvaluationError(f"--{flag}: the latency table has no node {quoted(name)}{hint}")
    return names


def _saver(out: Path) -> Callable[[Results], None]:
    """Makes the folder at once, so that a wrong path costs no run."""
    write_plot = plots.write_plot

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


@contextmanager
def _progress(name: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and a line for each quarter in a log."""

    def log(done: int, total: int) -> None:
        if done < total and done % -(-total // 4) == 0:
            print(f"{name}: run {done + 1} of {total}", file=sys.stderr)

    if not sys.stderr.isatty():
        yield log
        return
    columns = "{task.description}", progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn()
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True, refresh_per_second=2) as bar:
        task = bar.add_task(name)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _show(results: Results) -> None:
    study = results.study
    print(f"\n== {study.name} ==\n{textwrap.fill(report.caption(study), _WIDTH)}")
    for figure in results.algorithms:
        heading, rows = report.table(results, figure)
        print(f"\n{figure}")
        print_table(heading, rows, right=range(1, len(heading)))
        for comparison in study.comparisons:
            if comparison.figure == figure and (verdict := report.verdict(results, comparison)):
                print(f"- {verdict}")
    sys.stdout.flush()
