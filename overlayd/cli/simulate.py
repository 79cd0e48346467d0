"""`overlayd simulate`: the real core on a large mesh, in virtual time."""

import argparse
import gc
import sys
from dataclasses import asdict

from overlayd.cli._printing import print_json, print_table
from overlayd.cli._values import between, count, rate, seed
from overlayd.daemon.units import parse_duration, parse_share, show_size
from overlayd.errors import UsageError
from overlayd.lab.geography import world
from overlayd.lab.latency import LatencyTable, Overrides, add_latency_flags, read_latencies
from overlayd.lab.latency.table import LatencyError
from overlayd.lab.mesh_campaign import Trial
from overlayd.lab.scenario import Phase, Scenario
from overlayd.lab.simulator import SimulationError
from overlayd.text import printable

USUAL_NODES = 32
MAX_NODES = 2000  # all tables together grow with the square of this
HEADING = ["phase", "lasted", "converged", "tuned", "mean path", "full mesh", "stretch", "links", "most"]
HEADING += ["sent a node", "messages", "path changes", "failures"]
_share = between(parse_share, "0%", "99.9%")


def configure(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument
    flag(
        "--matrix",
        metavar="FILE",
        action="extend",
        nargs="+",
        help="latency files of the same nodes; delays move from each to the next (default: cities, by a model)",
    )
    flag(
        "--nodes",
        type=count(2, MAX_NODES),
        metavar="N",
        help=f"how many (default: all of the file, or {USUAL_NODES})",
    )
    flag("--seed", type=seed, default=0, help="fixes everything that happens (default: 0)")
    flag("--uplink", type=rate, metavar="RATE", help="unless the file has the nodes' own (default: 100Mbit)")
    flag("--churn", type=_share, metavar="SHARE", help="of the nodes, replaced for each file (default: 2%%)")
    flag("--loss", type=_share, metavar="SHARE", help="of all datagrams, such as 5%% (default: none)")
    flag("--jitter", type=_share, metavar="SHARE", help="by which a datagram's delay varies either way (default: none)")
    flag("--idle", type=between(parse_duration, "1s", "24h"), metavar="TIME", help="to watch it rest (default: 10s)")
    flag(
        "--campaign",
        type=count(1, 1000000),
        metavar="TRIALS",
        help="instead, strike small meshes with random faults, one for each seed from --seed on",
    )
    flag("--json", action="store_true", help="print the results as JSON")
    add_latency_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    if not arguments.matrix and Overrides.from_flags(arguments) != Overrides():
        raise UsageError("the --latency-* flags are about the files of --matrix, and there is none")
    if arguments.campaign:
        return _campaign(arguments)
    tables = _tables(arguments)
    for table in tables:
        print(f"Delays: {table.description}", file=sys.stderr if arguments.json else sys.stdout, flush=True)
    scenario = Scenario(
        [table.one_way_ms for table in tables],
        seed=arguments.seed,
        uplinks_bps=[tables[0].uplink_bps.get(name, arguments.uplink or 100e6) for name in tables[0].names],
        loss=arguments.loss or 0.0,
        jitter=arguments.jitter or 0.0,
    )
    churn = 0.02 if arguments.churn is None else arguments.churn
    phases = _run_phases(scenario, churn, (arguments.idle or 10e6) / 1e6, len(tables[0].names) > 2 * USUAL_NODES)
    if arguments.json:
        delays = [table.description for table in tables]
        print_json({"seed": arguments.seed, "delays": delays, "phases": [asdict(phase) for phase in phases]})
    else:
        print(f"{len(tables[0].names)} nodes, seed {arguments.seed}; times are simulated\n")
        print_table(HEADING, [_row(phase) for phase in phases], right=range(1, len(HEADING)))
    for phase in phases:
        if phase.converged_s is None:
            raise SimulationError(f'in the phase "{phase.name}", some nodes never reached all the others')
    return 0


def _run_phases(scenario: Scenario, churn: float, idle_s: float, large: bool) -> list[Phase]:
    """A large mesh takes minutes, so each of its phases is shown as it ends."""
    # The collector would otherwise walk through every node's table again and again.
    thresholds, phases = gc.get_threshold(), []
    gc.set_threshold(200_000, 20, 20)
    try:
        for phase in scenario.phases(churn, idle_s):
            phases.append(phase)
            if large:
                cells = (f"{title} {cell}" for title, cell in zip(HEADING, _row(phase), strict=True))
                print(", ".join(cells), file=sys.stderr, flush=True)
    finally:
        gc.set_threshold(*thresholds)
    return phases


def _tables(arguments: argparse.Namespace) -> list[LatencyTable]:
    if not arguments.matrix:
        return [world(arguments.nodes or USUAL_NODES, arguments.seed)]
    first, *later = (read_latencies(path, Overrides.from_flags(arguments)) for path in arguments.matrix)
    wanted = arguments.nodes or len(first.names)
    if not 2 <= wanted <= MAX_NODES:
        raise LatencyError(f"a simulation has 2 to {MAX_NODES} nodes, not {wanted}: choose some with --nodes")
    tables = [first.sample(wanted, arguments.seed, complete=True)]
    for path, table in zip(arguments.matrix[1:], later, strict=True):
        try:
            tables.append(table.subset(tables[0].names, complete=True))
        except LatencyError as error:
            raise LatencyError(f"{printable(path)}: {error}") from None
    return tables


def _row(phase: Phase) -> list[object]:
    def shown(value: float | None, form: str) -> str:
        return "-" if value is None else form.format(value)

    times = [shown(seconds, "{:.1f} s") for seconds in (phase.seconds, phase.converged_s, phase.tuned_s)]
    delays = [shown(delay_ms, "{:.2f} ms") for delay_ms in (phase.mean_path_ms, phase.full_mesh_ms)]
    links = [shown(phase.stretch, "{:.3f}"), phase.mean_links, phase.most_links]
    costs = [show_size(phase.bytes_per_node), phase.control_messages, phase.path_changes, phase.link_failures]
    return [phase.name, *times, *delays, *links, *costs]


def _campaign(arguments: argparse.Namespace) -> int:
    for name in "matrix", "uplink", "churn", "loss", "jitter", "idle":
        if getattr(arguments, name) is not None:
            raise UsageError(f"a campaign draws its own conditions, and takes no --{name}")
    failures, faults, deliveries = [], 0, 0
    for number in range(arguments.seed, arguments.seed + arguments.campaign):
        trial = Trial(number, arguments.nodes)
        try:
            trial.run()
        except SimulationError as error:
            failures.append({"seed": number, "error": str(error)})
            print(f"seed {number}: {error}", file=sys.stderr, flush=True)
        faults, deliveries = faults + trial.totals["faults"], deliveries + trial.totals["deliveries"]
    if arguments.json:
        print_json({"trials": arguments.campaign, "faults": faults, "deliveries": deliveries, "failures": failures})
    else:
        print(f"{len(failures)} of {arguments.campaign} trials failed; {faults} faults, {deliveries} deliveries")
    return 1 if failures else 0
