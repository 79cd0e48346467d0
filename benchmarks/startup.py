"""Many daemons started at once with one --join: how soon an event reaches them all, and what they cost at rest.

Everything is on loopback, and all daemons share this machine's processors. Needs Linux, for /proc.
"""

import argparse
import asyncio
import contextlib
import json
import os
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import overlayd
from overlayd.daemon.config.keys import new_key

PATIENCE_S = 300


@contextlib.contextmanager
def daemons(count: int) -> Iterator[list[subprocess.Popen[bytes]]]:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        way_in = f"127.0.0.1:{sock.getsockname()[1]}"
    environment = os.environ | {"OVERLAYD_KEY": new_key()}
    processes = []
    try:
        for number in range(count):
            words = [sys.executable, "-m", "overlayd", "run", "--name", f"n{number}", "--join", way_in]
            words += ["--listen", "127.0.0.1:0" if number else way_in, "--clients", "127.0.0.1:0"]
            words += ["--http", "127.0.0.1:0", "--print-addresses"]
            processes.append(
                subprocess.Popen(words, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
            )
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def cpu_s(process: subprocess.Popen[bytes]) -> float:
    threads = Path(f"/proc/{process.pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def resident_mb(process: subprocess.Popen[bytes]) -> float:
    return int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def mean_and_most(values: list[float]) -> dict[str, float]:
    return {"mean": round(statistics.fmean(values), 3), "most": round(max(values), 3)}


async def reach_all(source: overlayd.Mesh, subscriptions: list[overlayd.Subscription]) -> None:
    """Publish ten times a second until one and the same event has reached everyone."""
    arrivals: dict[bytes, int] = {}
    done = asyncio.Event()

    async def listen(events: overlayd.Subscription) -> None:
        async for event in events:
            arrivals[event.data] = arrivals.get(event.data, 0) + 1
            if arrivals[event.data] == len(subscriptions):
                done.set()

    listeners = [asyncio.create_task(listen(events)) for events in subscriptions]
    async with asyncio.timeout(PATIENCE_S):
        while not done.is_set():
            await source.publish("start", os.urandom(8))
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(done.wait(), 0.1)
    for listener in listeners:
        listener.cancel()


async def measure(count: int, settle_s: float, idle_s: float) -> dict[str, object]:
    began = time.monotonic()
    async with contextlib.AsyncExitStack() as stack:
        processes = stack.enter_context(daemons(count))
        meshes, subscriptions = [], []
        for process in processes:
            line = await asyncio.to_thread(process.stdout.readline)
            if not line:
                raise SystemExit("a daemon did not start: try `overlayd run` by hand")
            meshes.append(await stack.enter_async_context(overlayd.connect(json.loads(line)["clients"], timeout=60)))
            subscriptions.append(await stack.enter_async_context(meshes[-1].subscribe("start", wait=False)))
        listening_s = time.monotonic() - began
        await reach_all(meshes[-1], subscriptions[:-1])
        delivered_s, start_cpu_s = time.monotonic() - began, sum(map(cpu_s, processes))

        await asyncio.sleep(settle_s)
        before = [await mesh.status() for mesh in meshes]
        cpu_before = [cpu_s(process) for process in processes]
        await asyncio.sleep(idle_s)
        cpu_after = [cpu_s(process) for process in processes]
        after = [await mesh.status() for mesh in meshes]
        resident = [resident_mb(process) for process in processes]

    def per_second(counter: str) -> list[float]:
        return [
            (new["counters"][counter] - old["counters"][counter]) / (new["uptime_s"] - old["uptime_s"])
            for old, new in zip(before, after, strict=True)
        ]

    return {
        "nodes": count,
        "processors": len(os.sched_getaffinity(0)),
        "all_listening_s": round(listening_s, 2),
        "all_delivered_s": round(delivered_s, 2),
        "cpu_until_delivered_s": round(start_cpu_s, 2),
        "cpu_until_settled_s": round(sum(cpu_before), 2),
        "links_failed": sum(status["counters"]["links_failed"] for status in after),
        "links": mean_and_most([status["links"] for status in after]),
        "idle_bytes_per_s": mean_and_most(per_second("bytes_sent")),
        "idle_path_changes_per_s": mean_and_most(per_second("path_changes")),
        "idle_percent_of_core": mean_and_most(
            [100 * (new - old) / idle_s for old, new in zip(cpu_before, cpu_after, strict=True)]
        ),
        "resident_mb": mean_and_most(resident),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--nodes", type=int, default=64, help="daemons")
    parser.add_argument("--settle", type=float, default=20, help="seconds from the first delivery to the idle period")
    parser.add_argument("--idle", type=float, default=20, help="seconds of that period")
    options = parser.parse_args()
    print(json.dumps(asyncio.run(measure(options.nodes, options.settle, options.idle))))


if __name__ == "__main__":
    main()
