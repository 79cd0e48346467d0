"""Lists the keys of all JSON that overlayd writes, and the names of its metrics, by running it.

Only the command line and the ports are used, so this lists them for any release.
"""

import asyncio
import contextlib
import io
import json
import subprocess
import urllib.request
from itertools import combinations

from prometheus_client.parser import text_string_to_metric_families

from overlayd.cli import main
from overlayd.daemon.admin.diagnosis import Finding
from tests.nodes import Wire
from tests.processes import OVERLAYD, PATIENCE_S, Processes, environment, formed, until

KINDS = ("json: ", "counter: ", "metric: ")
# The keys of these objects are data, such as the names of nodes.
KEYED_BY_DATA = (
    *("children", "arrival_ms", "paid_copies", "uplink_bps", "second_ways", "trees[]", "copies"),
    *("algorithms", "headers", "figures", "figures.*"),
)
PRICED_PROBLEM = {
    "source": "s",
    "receivers": ["a", "b"],
    "nodes": {"s": {"send_ms": 20}, "a": {"send_ms": 20}, "b": {"send_ms": 20}, "r": {"send_ms": 1, "price": 1}},
    "links": [["s", "r", 1], ["r", "a", 1], ["r", "b", 1]],
    "delay_bound_ms": 100,
}
STRIPED_PROBLEM = {
    "source": "s",
    "receivers": ["a", "b", "c"],
    "fragments": 40,
    "nodes": {"s": {"send_ms": 1}, "a": {"send_ms": 2, "price": 1}, "b": {"send_ms": 2}, "c": {"send_ms": 2}},
    "links": [[one, other, 1] for one, other in combinations("sabc", 2)],
    "delay_bound_ms": 70,
}


def keys(origin, value, path=""):
    """A line for each key, such as `json: $OVERLAY.PEERS [].name`."""
    if isinstance(value, list):
        for item in value:
            yield from keys(origin, item, f"{path}[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            inner = f"{path}.{'*' if path.endswith(KEYED_BY_DATA) else key}".lstrip(".")
            yield f"json: {origin} {inner}"
            yield from keys(origin, item, inner)


def printed(*words):
    with contextlib.redirect_stdout(output := io.TextIOWrapper(io.BytesIO(), encoding="utf-8")):
        assert main([*map(str, words)]) == 0
    output.seek(0)
    return json.load(output)


def printed_by_process(*words):
    done = subprocess.run([*OVERLAYD, *map(str, words)], env=environment(), capture_output=True, timeout=PATIENCE_S)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout) if "--json" in words else None


def metric_names(address):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{address}/metrics") as page:
        families = list(text_string_to_metric_families(page.read().decode()))
    for family in families:
        for sample in family.samples:
            if family.type == "counter" and sample.name.startswith("overlayd_") and not sample.labels:
                yield f"counter: {sample.name}"
                continue
            yield f"metric: {sample.name} {family.type}"
            yield from (f"metric: {sample.name} label {label}" for label in sample.labels)
            for label in sample.labels.keys() & {"reason", "priority"}:
                yield f"metric: {sample.name} label {label}={sample.labels[label]}"


async def of_the_client_port(address):
    wire, lines = await Wire.open(address, headers=True), []
    wire.send(b"SUB answer 1\r\n")

    async def note(origin):
        lines.extend(keys(origin, json.loads((await wire.next()).splitlines()[1])))

    for name in "PING", "SYNC", "STATUS", "PEERS", "ROUTES", "PLAN", "TRACE", "UNKNOWN":
        wire.publish(b"$OVERLAY." + name.encode(), b'{"subject": "s", "size": 100}', reply=b"answer")
        await note(f"$OVERLAY.{name}")
    for header in "Overlay-Confirm", "Overlay-Receipt":
        wire.publish(b"s", b"", header.encode() + b": answer")
        await note(header)
        wire.publish(b"s", b"", header.encode() + b": answer", b"Overlay-To: nobody")
        await note(header)
    wire.close()
    return [*lines, *keys("INFO", wire.info)]


async def of_the_commands(address, other):
    """`other` is a connection to another node, which subscribes to `s`."""

    def run(*words):
        return asyncio.create_task(asyncio.to_thread(printed, *words, "--server", address))

    lines = []
    for command, *words in (["status"], ["peers"], ["routes"], ["trace", "s"]):
        lines += keys(f"overlayd {command}", await run(command, *words, "--json"))
    lines += keys("overlayd pub --receipt", await run("pub", "s", "x", "--receipt"))
    async with other.subscribe("ask") as requests:
        asking = run("request", "ask", "x", "--json", "--timeout", f"{PATIENCE_S}s")
        await other.publish((await requests.next(PATIENCE_S)).reply, b"text")
        lines += keys("overlayd request", await asking)
    words = [*OVERLAYD, "sub", "out", "--json", "-v", "--count", "1", "--server", address]
    sub = await asyncio.create_subprocess_exec(*words, env=environment(), stdout=-1, stderr=-1)
    await sub.stderr.readline()
    await other.publish("out", b"\xff", reply="back", headers={"Name": "value"})
    return [*lines, *keys("overlayd sub", json.loads((await sub.communicate())[0]))]


async def of_a_node(folder):
    with Processes(folder) as processes:
        a, b = await processes.mesh("a", "b", flags=["--log-format", "json"])
        async with b.connect() as other, other.subscribe("s"):
            lines = await of_the_client_port(a.clients) + await of_the_commands(a.clients, other)
        lines += metric_names(a.http)
        lines += keys("log", json.loads(a.log.splitlines()[0]))
    # A healthy mesh gives a trace nothing to find.
    for origin in "$OVERLAY.TRACE", "overlayd trace":
        lines += keys(origin, {"findings": [dict.fromkeys(Finding._fields)]})
    return lines


async def of_a_striped_event(folder):
    with Processes(folder) as processes:
        source = processes.start("p", "--uplink", "20Mbit")  # among equals, a chain would be as fast as stripes
        await formed(
            [source, *(processes.start(name, "--uplink", "10Mbit", "--join", source.listen) for name in "qrs")]
        )
        wire = await Wire.open(source.clients, headers=True)
        wire.send(b"SUB answer 1\r\n")

        async def asked(request):
            wire.publish(request.encode(), b'{"subject": null, "size": 100000}', reply=b"answer")
            return json.loads((await wire.next()).splitlines()[1])

        async def traced():
            words = "trace", "--size", "100kB", "--json", "--server", source.clients
            return await asyncio.to_thread(printed, *words)

        async def striped(origin, answer):
            async def found():
                return (await answer()).get("striped")

            return keys(origin, await until(found, f"stripes in {origin}"), "striped")

        lines = [*await striped("$OVERLAY.PLAN", lambda: asked("$OVERLAY.PLAN"))]
        lines += await striped("$OVERLAY.TRACE", lambda: asked("$OVERLAY.TRACE"))
        lines += await striped("overlayd trace", traced)
        wire.close()
    return lines


def of_the_lab(folder):
    (sites := folder / "sites.csv").write_text(",a,b,c\na,0,2,2\nb,2,0,2\nc,2,2,0\n")
    for content in PRICED_PROBLEM, STRIPED_PROBLEM:
        (problem := folder / "problem.json").write_text(json.dumps(content))
        yield from keys("overlayd tree", printed("tree", problem, "--json"))
    yield from keys("overlayd evaluate", printed("evaluate", sites, "--source", "a", "--uplink", "10Mbit", "--json"))
    yield from keys("overlayd simulate", printed("simulate", "--nodes", 3, "--idle", "1s", "--json"))
    yield from keys("overlayd simulate --campaign", printed("simulate", "--campaign", 1, "--nodes", 3, "--json"))
    yield from keys(
        "overlayd demo", printed_by_process("demo", "--matrix", sites, "--rounds", 1, "--large-size", "1kB", "--json")
    )
    place = "--dir", folder / "testbed"
    try:
        printed_by_process("testbed", "up", "--nodes", 2, *place)
        printed_by_process("testbed", "loss", "1%", *place)
        yield from keys("overlayd testbed status", printed_by_process("testbed", "status", "--json", *place))
    finally:
        printed_by_process("testbed", "down", *place)


def outputs(folder):
    return {*asyncio.run(of_a_node(folder)), *asyncio.run(of_a_striped_event(folder)), *of_the_lab(folder)}
