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
_NOTES = {"uplink": "slow uplink", "downlink": "slow to reach", "queue": "slow to pass it on"}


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
    return int(bool(trace["silent"] or _lacking(trace)) or any(hop["state"] != "reached" for hop in trace["hops"]))


def _lacking(trace: dict[str, Any]) -> list[str]:
    """The receivers that did not get all the stripes."""
    nodes = trace["striped"]["nodes"] if trace.get("striped") else []
    return [node["node"] for node in nodes if node["receiver"] and node["measured_ms"] is None]


def _print(trace: dict[str, Any]) -> None:
    hops, fragments = trace["hops"], trace["fragments"]
    receivers = sum(hop["receiver"] for hop in hops)
    event = show_size(trace["size"]) + (f" on {trace['subject']}" if trace["subject"] else "")
    sending = f"to {receivers} node{'s' * (receivers != 1)}, in {fragments} fragment{'s' * (fragments != 1)}"
    if trace.get("priority", "normal") != "normal":
        sending += f", at {trace['priority']} priority"
    print(printable(f"{event} from {trace['source']} {sending}. Times are in ms; * marks the slowest path.") + "\n")
    if striped := trace.get("striped"):
        print("This event would be sent in stripes. To test each hop, a first probe took the best single tree:\n")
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
    totals = _totals(striped["one_tree"] if striped else trace)
    found = [("found", finding["text"]) for finding in trace["findings"]] or [("found", "nothing amiss")]
    print_table((), totals + [("silent", ", ".join(trace["silent"]))] * bool(trace["silent"]) + found)
    if striped:
        _print_stripes(trace, striped)
    if trace.get("paths") == 2:
        print("\nThe probe took each node's first way. An event also takes a second:\n")
        ways = {name: " > ".join(way) for name, way in trace["second_ways"].items()}
        ways |= dict.fromkeys(trace["no_second_way"], "none")
        print_table((), [("NODE", "SECOND WAY"), *sorted(ways.items())])


def _print_stripes(trace: dict[str, Any], striped: dict[str, Any]) -> None:
    cut = f"{striped['stripes']} stripe{'s' * (striped['stripes'] != 1)} over {striped['tree_count']} trees"
    print(f"\nThe event itself takes {cut}. SENDS is how many times its size a node sends.\n")
    rows, lacking = [["NODE", "SENDS", "ARRIVAL", "PLAN", ""]], _lacking(trace)
    for node in striped["nodes"]:
        times = [_ms(node, key) if node["receiver"] else "" for key in ("measured_ms", "planned_ms")]
        note = "relay only" * (not node["receiver"] and node["node"] != trace["source"])
        note += "incomplete" * (node["node"] in lacking and trace["measured"] is not None)
        rows.append([node["node"], f"{node['copies']:.2f}", *times, note])
    print_table((), rows, right=range(1, 4))
    print()
    print_table((), _totals(trace) or [("untimed", "no receiver got all the stripes, or the first probe failed")])


def _totals(probe: dict[str, Any]) -> list[tuple[str, str]]:
    return [
        (word, f"{_ms(probe['measured'], key)} ms, planned {_ms(probe['planned'], key)} ms")
        for word, key in (("mean", "mean_ms"), ("last", "max_ms"))
        if probe["measured"]
    ]


def _branches(hops: list[dict[str, Any]]) -> list[str]:
    """What stands before each name to draw the tree. Hops come depth first."""
    children: dict[str, list[str]] = {}
    for hop in hops[1:]:
        children.setdefault(hop["parent"], []).append(hop["node"])
    return [branch.translate(PLAIN_BRANCHES) for branch, _ in outline(children, hops[0]["node"])]


def _ms(delays: dict[str, float | None] | None, key: str) -> str:
    return "-" if delays is None or delays[key] is None else f"{delays[key]:.1f}"
