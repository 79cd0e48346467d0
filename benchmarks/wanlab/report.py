#!/usr/bin/env python3
"""Sum up the output of race.py, over its seeds: `python report.py race.png < race.jsonl`.

Prints a table in Markdown, and draws the picture if a file is named. Each figure is the median of the runs, with the
least and the most in brackets. Ratios are taken within each seed, since the seed picks the hosts.
"""

import argparse
import json
import sys
from collections import defaultdict
from collections.abc import Iterable
from statistics import median
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

NAMES = {"overlayd": "overlayd", "overlayd-untold": "overlayd, untold", "gossip": "GossipSub", "nats": "NATS"}
NAMES |= {"zenoh": "Zenoh", "floor": "floor"}
COLOURS = {"overlayd": "#3b5bdb", "overlayd-untold": "#3b5bdb", "floor": "#2f9e44"}
PEER_COLOUR = "#868e96"
PANELS_IN_A_ROW = 3

Race = dict[str, dict[int, dict[str, float]]]  # the figures of each system on each seed


def read_races(lines: Iterable[str]) -> dict[str, Race]:
    """By title. A run in which not everything arrived is left out, since its delays count only what did."""
    races: dict[str, Race] = defaultdict(lambda: defaultdict(dict))
    for row in map(json.loads, lines):
        if "workload" in row and row["delivered"] < 1:
            print(f"{_title(row)}: {row['system']} delivered only {row['delivered']:.1%}", file=sys.stderr)
        elif "workload" in row:
            race = races[_title(row)]
            race[row["system"]][row["seed"]] = row
            race["floor"][row["seed"]] = {"mean_ms": row["floor_mean_ms"], "last_ms": row["floor_last_ms"]}
    return {title: {name: race[name] for name in NAMES if name in race} for title, race in races.items()}


def _title(row: dict[str, Any]) -> str:
    size, _, per_second = row["workload"].partition("@")
    event = f"{int(size) / 1e6:g} MB" if int(size) >= 1e6 else f"{int(size) / 1e3:g} kB"
    mbit = row["uplink_mbit"]
    uplink = f"{mbit / 1000:g} Gbit" if mbit >= 1000 else f"{mbit:g} Mbit"
    return f"{event}{f', {per_second} a second' * bool(per_second)}, {row['hosts']} hosts, {uplink}"


def _spread(values: list[float], digits: int = 0) -> str:
    if not values:
        return ""
    middle, least, most = (f"{pick(values):,.{digits}f}" for pick in (median, min, max))
    return middle if least == most else f"{middle} ({least}–{most})"


def print_table(races: dict[str, Race]) -> None:
    print("| race | system | mean, ms | last, ms | last over the floor | wire bytes for each byte of payload |")
    print("| --- | --- | --- | --- | --- | --- |")
    for title, race in races.items():
        for place, (system, runs) in enumerate(race.items()):
            measured = {} if system == "floor" else runs
            cells = [
                "" if place else title,
                NAMES[system],
                *(_spread([run[key] for run in runs.values()]) for key in ("mean_ms", "last_ms")),
                _spread([run["last_ms"] / race["floor"][seed]["last_ms"] for seed, run in measured.items()], 2),
                _spread([run["wire_per_payload"] for run in measured.values()], 2),
            ]
            print(f"| {' | '.join(cells)} |")


def draw(races: dict[str, Race], path: str) -> None:
    columns, rows = min(len(races), PANELS_IN_A_ROW), -(-len(races) // PANELS_IN_A_ROW)
    figure = Figure(figsize=(3.7 * columns, 1.9 * rows + 0.3), layout="constrained")
    for place, (title, race) in enumerate(races.items(), 1):
        _draw_race(figure.add_subplot(rows, columns, place), title, race)
    figure.supxlabel(
        "Delay in ms to the mean receiver (dark) and to the last (light): medians, with the range of the runs",
        fontsize=9,
    )
    figure.savefig(path, dpi=110)


def _draw_race(axes: Axes, title: str, race: Race) -> None:
    end_ms = max(run["last_ms"] for runs in race.values() for run in runs.values())
    for place, (system, runs) in enumerate(race.items()):
        means, lasts = ([run[key] for run in runs.values()] for key in ("mean_ms", "last_ms"))
        colour = COLOURS.get(system, PEER_COLOUR)
        axes.barh(place, median(lasts), 0.62, color=colour, alpha=0.35)
        axes.barh(place, median(means), 0.62, color=colour)
        axes.plot([min(lasts), max(lasts)], [place, place], "|-", color="#343a40", linewidth=0.8, markersize=4)
        axes.text(max(lasts), place, f"  {median(means):,.0f} / {median(lasts):,.0f}", va="center", fontsize=9)
    axes.set_yticks(range(len(race)), [NAMES[system] for system in race])
    axes.set_xlim(0, 1.55 * end_ms)
    axes.invert_yaxis()
    axes.set_title(title, loc="left", fontsize=10.5)
    axes.tick_params(labelsize=9)
    axes.spines[["top", "right"]].set_visible(False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("picture", nargs="?", help="a PNG or SVG file to write")
    picture = parser.parse_args().picture
    races = read_races(sys.stdin)
    if not races:
        raise SystemExit("standard input has no results of race.py")
    print_table(races)
    if picture:
        draw(races, picture)


if __name__ == "__main__":
    main()
