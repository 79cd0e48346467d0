#!/usr/bin/env python3
"""Draw the output of race.py: `python race.py overlayd nats zenoh | python plot.py race.png`."""

import json
import sys

from matplotlib.figure import Figure

SYSTEMS = {"overlayd": ("overlayd", "#3b5bdb"), "nats": ("NATS", "#868e96"), "zenoh": ("Zenoh", "#c1c7cd")}


def main() -> None:
    rows = [row for row in map(json.loads, sys.stdin) if row.get("workload", "@").isdigit() and row["delivered"]]
    workloads = list(dict.fromkeys(row["workload"] for row in rows))
    figure = Figure(figsize=(3.4 * len(workloads), 2.1), layout="constrained")
    for axes, workload in zip(figure.subplots(1, len(workloads), squeeze=False)[0], workloads, strict=True):
        results = [row for row in rows if row["workload"] == workload]
        for place, row in enumerate(results):
            colour = SYSTEMS[row["system"]][1]
            axes.barh(place, row["last_ms"], 0.6, color=colour, alpha=0.35)
            axes.barh(place, row["mean_ms"], 0.6, color=colour)
            axes.text(row["last_ms"], place, f" {row['mean_ms']:.0f} / {row['last_ms']:.0f}", va="center", fontsize=9)
        axes.set_yticks(range(len(results)), [SYSTEMS[row["system"]][0] for row in results])
        axes.set_xlim(0, 1.5 * max(row["last_ms"] for row in results))
        axes.invert_yaxis()
        axes.set_title(f"{int(workload) / 1000:g} kB event", loc="left", fontsize=11)
        axes.set_xlabel("mean / last receiver, ms", fontsize=9)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(sys.argv[1], dpi=110)


if __name__ == "__main__":
    main()
