"""`overlayd trace`: sends a probe down an event's tree, and sets each hop's measured delay beside the planned one."""

import argparse
from typing import Any

from overlayd.cli._events import add_option_flags, options_of
from overlayd.cli._printing import print_json, print_table
from overlayd.cli._talk import add_connection_flags, talk
from overlayd.cli._values import checked, subject
from overlayd.daemon.units import parse_size, show_size
from overlayd.lab.drawing import PLAIN_BRANCHES, outline
from overlayd.text import printable

_PARTS = ("link_ms", "queue_ms", "arrival_ms")
_NOTES = {"uplink": "slow uplink", "queue": "slow to pass it on"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "No subscriber sees the probe. The exit code is 1 if it did not reach every node."
    parser.add_argument(
        "subject", nargs="?", type=subject, metavar="SUBJECT", help="trace to its subscribers (default: every node)"
    )
    parser.add_argument("--size", type=checked(parse_size), default=1000, help="of the event (default: 1kB)")
    add_option_flags(parser, without=("encoding", "deadline_ms"))
    parser.add_argument("--json", action="store_true", help="print the trace as JSON")
    add_connection_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    trace = talk(arguments, lambda mesh: mesh.trace(arguments.subject, arguments.size, **options_of(arguments)))
    if arguments.json:
        print_json(trace)
    else:
        _print(trace)
    return int(bool(trace["silent"]) or any(hop["state"] != "reached" for hop in trace["hops"]))


def _print(trace: dict[str, Any]) -> None:
    hops, fragments = trace["hops"], trace["fragments"]
    receivers = sum(hop["receiver"] for hop in hops)
    event = show_size(trace["size"]) + (f" on {trace['subject']}" if trace["subject"] else "")
    sending = f"to {receivers} node{'s' * (receivers != 1)}, in {fragments} fragment{'s' * (fragments != 1)}"
    if trace.get("priority", "normal") != "normal":
        sending += f", at {trace['priority']} priority"
    print(printable(f"{event} from {trace['source']} {sending}. Times are in ms; * marks the slowest path.") + "\n")
    rows = [["NODE", "LINK", "PLAN", "QUEUE", "PLAN", "ARRIVAL", "PLAN", ""]]
    blamed = {(finding["kind"], finding["node"]) for finding in trace["findings"]}
    for hop, branches in zip(hops, _branches(hops), strict=True):
        name = branches + hop["node"] + " *" * (hop["node"] in trace["slowest_path"])
        times = [_ms(delays, part) for part in _PARTS for delays in (hop["measured"], hop["planned"])]
        notes = ["relay only"] * (hop["parent"] is not None and not hop["receiver"])
        notes += [hop["state"]] * (hop["state"] != "reached")
        notes += [note for kind, note in _NOTES.items() if (kind, hop["node"]) in blamed]
        rows.append([name, *(times if hop["parent"] is not None else [""] * 6), ", ".join(notes)])
    print_table((), rows, right=range(1, 7))
    print()
    totals = [
        (word, f"{_ms(trace['measured'], key)} ms, planned {_ms(trace['planned'], key)} ms")
        for word, key in (("mean", "mean_ms"), ("last", "max_ms"))
        if trace["measured"]
    ]
    found = [("found", finding["text"]) for finding in trace["findings"]] or [("found", "nothing amiss")]
    print_table((), totals + [("silent", ", ".join(trace["silent"]))] * bool(trace["silent"]) + found)
    if trace.get("paths") == 2:
        print("\nThe probe took each node's first way. An event also takes a second:\n")
        ways = {name: " > ".join(way) for name, way in trace["second_ways"].items()}
        ways |= dict.fromkeys(trace["no_second_way"], "none")
        print_table((), [("NODE", "SECOND WAY"), *sorted(ways.items())])


def _branches(hops: list[dict[str, Any]]) -> list[str]:
    """What stands before each name to draw the tree. Hops come depth first."""
    children: dict[str, list[str]] = {}
    for hop in hops[1:]:
        children.setdefault(hop["parent"], []).append(hop["node"])
    return [branch.translate(PLAIN_BRANCHES) for branch, _ in outline(children, hops[0]["node"])]


def _ms(delays: dict[str, float | None] | None, key: str) -> str:
    return "-" if delays is None or delays[key] is None else f"{delays[key]:.1f}"
