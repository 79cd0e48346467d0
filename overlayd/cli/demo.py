"""`overlayd demo`: races the trees against direct unicast on real daemons, across an emulated Internet."""

import argparse
import asyncio
import signal
import sys
from contextlib import AsyncExitStack
from dataclasses import replace
from typing import NoReturn

from overlayd.cli._network import add_network_flags, network_from_flags
from overlayd.cli._printing import print_json, print_table, warn
from overlayd.cli._values import between, count, rate
from overlayd.client.values import Options
from overlayd.daemon.units import parse_size, show_rate, show_size
from overlayd.errors import UsageError
from overlayd.lab.demo.fleet import Member, fleet
from overlayd.lab.demo.race import CONTENDERS, LARGE_CONTENDERS, SUBJECT, Result, floor_ms, race, settle
from overlayd.lab.drawing import render_text
from overlayd.lab.emulation.network import EmulationError, Network

MAX_NODES = 48  # each has a link to every other, and all share this machine's processors
MAX_LARGE_ROUNDS = 3  # direct unicast takes seconds for each
SLOW_FACTOR = 1.5  # measured over predicted
SLOW_MACHINE = "All the daemons share this machine's processors, which are the limit here: try a smaller --large-size."
STAY_INTERVAL_S = 2.0


def configure(parser: argparse.ArgumentParser) -> None:
    add_network_flags(parser, nodes=16, uplink="400kbit,4Mbit,4Mbit")
    flag = parser.add_argument
    flag("--size", type=between(parse_size, "0", "512kB"), default="1kB", help="of an event (default: 1kB)")
    flag(
        "--large-size",
        type=between(parse_size, "0", "1MB"),
        default="500kB",
        metavar="SIZE",
        help="of the event in the second race, which 0 leaves out (default: 500kB)",
    )
    flag("--large-uplink", type=rate, default="20Mbit", metavar="RATE", help="of every node then (default: 20Mbit)")
    flag("--rounds", type=count(1, 1000), default=5, help="events for each algorithm (default: 5)")
    flag("--stay", action="store_true", help="then keep the mesh up until Ctrl-C, and print its dashboard's address")
    flag("--json", action="store_true", help="print the results as JSON")


def run(arguments: argparse.Namespace) -> int:
    network = network_from_flags(arguments)
    if len(network.names) > MAX_NODES:
        raise UsageError(f"the demo runs at most {MAX_NODES} nodes; `overlayd testbed` runs more")
    return asyncio.run(_until_signal(network, arguments))


async def _until_signal(network: Network, arguments: argparse.Namespace) -> int:
    demo, code = asyncio.create_task(_demo(network, arguments)), 0

    def stop(number: int) -> None:
        nonlocal code
        if not code:  # a second Ctrl-C must not break off the clearing up
            code = 128 + number
            demo.cancel()

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop, number)
    await asyncio.wait([demo])
    if not code:
        demo.result()
    return code


async def _demo(network: Network, arguments: argparse.Namespace) -> None:
    def say(text: str) -> None:
        print(text, file=sys.stderr if arguments.json else sys.stdout, flush=True)

    say(f"Delays: {network.description}")
    say(f"Starting {len(network.names)} daemons on loopback, each linked to all the others ...")
    async with AsyncExitStack() as running:
        members = await running.enter_async_context(fleet(network))
        say(_conditions(network, arguments.size))
        results = await _race(members, CONTENDERS, arguments.size, arguments.rounds)
        document = _as_json(network, arguments.size, results)
        if not arguments.json:
            _report(network, results)
        if size := arguments.large_size:
            await running.aclose()
            network = replace(network, uplink_bps=[arguments.large_uplink] * len(network.names))
            say(f"\nNow a large event: {show_size(size)}, on uplinks of {show_rate(arguments.large_uplink)} ...")
            members = await running.enter_async_context(fleet(network))
            document["large"] = await _race_large(members, network, arguments)
        if arguments.json:
            print_json(document)
        if arguments.stay:
            addresses = members[0].addresses
            say(f"\nDashboard: http://{addresses['http']}/")
            say(f"Listen in: overlayd sub {SUBJECT} --server {members[-1].addresses['clients']}")
            say(f"Publish:   overlayd pub {SUBJECT} hello --server {addresses['clients']}\nCtrl-C ends the mesh.")
            await _keep_publishing(members[0])


async def _race_large(members: list[Member], network: Network, arguments: argparse.Namespace) -> object:
    """Gives the results for JSON. This race needs far more processor time than the first, and must not spoil it."""
    size = arguments.large_size
    try:
        results = await _race(members, LARGE_CONTENDERS, size, min(arguments.rounds, MAX_LARGE_ROUNDS))
    except EmulationError as error:
        warn(f"the second race is given up, since {error}. {SLOW_MACHINE}")
        return None
    mean_ms, max_ms = floor_ms(network, size)
    if not arguments.json:
        _report_large(results, mean_ms, max_ms)
    return _as_json(network, size, results) | {"floor_mean_ms": mean_ms, "floor_max_ms": max_ms}


async def _race(members: list[Member], contenders: dict[str, Options], size: int, rounds: int) -> list[Result]:
    def show_round(number: int) -> None:
        if sys.stderr.isatty():
            print((f"round {number} of {rounds}" if number else "").ljust(20), end="\r", file=sys.stderr, flush=True)

    await settle(members)
    results = await race(members, contenders, size, rounds, show_round)
    show_round(0)
    return results


def _conditions(network: Network, size: int) -> str:
    rates = sorted(set(network.uplink_bps))
    uplinks = (
        " and ".join(map(show_rate, rates)) if len(rates) <= 2 else f"{show_rate(rates[0])} to {show_rate(rates[-1])}"
    )
    return (
        f"Uplinks are {uplinks}. {network.names[0]} publishes {show_size(size)} to all the others, and on its "
        f"{show_rate(network.uplink_bps[0])} each copy takes {size * 8e3 / network.uplink_bps[0]:.1f} ms "
        "plus headers.\nTrees gain most where copies take long and uplinks differ. "
        "With --uplink 100Mbit, so small an event has little to gain."
    )


def _report(network: Network, results: list[Result]) -> None:
    shown = next(result for result in results if result.options["algorithm"] == "mmdom-e")
    print(f"\nThe tree of {shown.label} in the last round, in send order, with measured arrivals:\n")
    print(render_text(shown.plans[-1].children, network.names[0], shown.arrivals_ms[-1]))
    _print_delays(results, [])


def _report_large(results: list[Result], floor_mean_ms: float, floor_max_ms: float) -> None:
    _print_delays(results, [["the floor", f"{floor_mean_ms:.1f}", "", "", f"{floor_max_ms:.1f}", "", ""]])
    print("\nNothing can beat the floor: the time to send the event once, plus the shortest path.")
    plans = results[-1].plans
    if used := [plan.striped for plan in plans if plan.striped]:
        striped, rounds = used[-1], f" in {len(used)} of {len(plans)} rounds" * (len(used) < len(plans))
        print(
            f"auto cut it into {striped.stripes} stripes over {len(striped.trees)} trees{rounds}. "
            f"{len(striped.copies)} nodes shared the sending, and none sent over "
            f"{max(striped.copies.values()):.1f} times its size.",
            flush=True,
        )
    else:
        print("auto kept to one tree, since stripes would gain little here.", flush=True)
    figures = results[-1].figures()
    if figures["measured_max_ms"] > SLOW_FACTOR * figures["predicted_max_ms"]:
        print(SLOW_MACHINE, flush=True)


def _print_delays(results: list[Result], further_rows: list[list[str]]) -> None:
    print(f"\nDelay in ms from publisher to subscribers, as the median of {len(results[0].plans)} events:\n")
    direct, rows = results[0].figures(), []
    for result in results:
        figures, row = result.figures(), [result.label]
        for measure in ("mean", "max"):
            measured = f"measured_{measure}_ms"
            change = "" if result is results[0] else f"{figures[measured] / direct[measured] - 1:+.0%}"
            row += [f"{figures[f'predicted_{measure}_ms']:.1f}", f"{figures[measured]:.1f}", change]
        rows.append(row)
    heading = ["", "mean: predicted", "measured", "vs direct", "  max: predicted", "measured", "vs direct"]
    print_table(heading, rows + further_rows, right=range(1, len(heading)))
    sys.stdout.flush()


def _as_json(network: Network, size: int, results: list[Result]) -> dict[str, object]:
    return {
        "delays": network.description,
        "source": network.names[0],
        "uplink_bps": dict(zip(network.names, network.uplink_bps, strict=True)),
        "event_bytes": size,
        "algorithms": {
            result.options["algorithm"]: result.figures() | {"children": result.plans[-1].children}
            for result in results
        },
    }


async def _keep_publishing(source: Member) -> NoReturn:
    number = 0
    while True:
        number += 1
        await source.mesh.publish(SUBJECT, f"event {number}")
        await asyncio.sleep(STAY_INTERVAL_S)
