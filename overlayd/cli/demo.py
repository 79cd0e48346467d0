"""`overlayd demo`: races the trees against direct unicast on real daemons, across an emulated Internet."""

import argparse
import asyncio
import signal
import sys
from typing import NoReturn

from overlayd.cli._network import add_network_flags, network_from_flags
from overlayd.cli._printing import print_json, print_table
from overlayd.cli._values import between, count
from overlayd.daemon.units import parse_size, show_rate, show_size
from overlayd.errors import UsageError
from overlayd.lab.demo.fleet import Member, fleet
from overlayd.lab.demo.race import SUBJECT, Result, race, settle
from overlayd.lab.drawing import render_text
from overlayd.lab.emulation.network import Network

MAX_NODES = 48  # each has a link to every other, and all share this machine's processors
STAY_INTERVAL_S = 2.0


def configure(parser: argparse.ArgumentParser) -> None:
    add_network_flags(parser, nodes=16, uplink="400kbit,4Mbit,4Mbit")
    flag = parser.add_argument
    flag("--size", type=between(parse_size, "0", "512kB"), default="1kB", help="of an event (default: 1kB)")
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

    def show_round(number: int) -> None:
        if sys.stderr.isatty():
            print(
                f"round {number} of {arguments.rounds}".ljust(20) if number else " " * 20,
                end="\r",
                file=sys.stderr,
                flush=True,
            )

    say(f"Delays: {network.description}")
    say(f"Starting {len(network.names)} daemons on loopback, each linked to all the others ...")
    async with fleet(network) as members:
        await settle(members)
        say(_conditions(network, arguments.size))
        results = await race(members, arguments.size, arguments.rounds, show_round)
        show_round(0)
        if arguments.json:
            print_json(_as_json(network, arguments.size, results))
        else:
            _report(network, results)
        if arguments.stay:
            addresses = members[0].addresses
            say(f"\nDashboard: http://{addresses['http']}/")
            say(f"Listen in: overlayd sub {SUBJECT} --server {members[-1].addresses['clients']}")
            say(f"Publish:   overlayd pub {SUBJECT} hello --server {addresses['clients']}\nCtrl-C ends the mesh.")
            await _keep_publishing(members[0])


def _conditions(network: Network, size: int) -> str:
    rates = sorted(set(network.uplink_bps))
    uplinks = (
        " and ".join(map(show_rate, rates)) if len(rates) <= 2 else f"{show_rate(rates[0])} to {show_rate(rates[-1])}"
    )
    return (
        f"Uplinks are {uplinks}. {network.names[0]} publishes {show_size(size)} to all the others, and on its "
        f"{show_rate(network.uplink_bps[0])} each copy takes {size * 8e3 / network.uplink_bps[0]:.1f} ms "
        "plus headers.\nTrees gain most where copies take long and uplinks differ. "
        "With --uplink 100Mbit there is little to gain."
    )


def _report(network: Network, results: list[Result]) -> None:
    shown = next(result for result in results if result.options["algorithm"] == "mmdom-e")
    print(f"\nThe tree of {shown.label} in the last round, in send order, with measured arrivals:\n")
    print(render_text(shown.plans[-1].children, network.names[0], shown.arrivals_ms[-1]))
    print(f"\nDelay in ms from publisher to subscribers, as the median of {len(shown.plans)} events:\n")
    direct, rows = results[0].figures(), []
    for result in results:
        figures, row = result.figures(), [result.label]
        for measure in ("mean", "max"):
            measured = f"measured_{measure}_ms"
            change = "" if result is results[0] else f"{figures[measured] / direct[measured] - 1:+.0%}"
            row += [f"{figures[f'predicted_{measure}_ms']:.1f}", f"{figures[measured]:.1f}", change]
        rows.append(row)
    heading = ["", "mean: predicted", "measured", "vs direct", "  max: predicted", "measured", "vs direct"]
    print_table(heading, rows, right=range(1, len(heading)))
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
