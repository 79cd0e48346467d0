"""Real nodes and real nats-servers: the manual's configurations, crashes, and nodes of the first release."""

import asyncio
import contextlib
import itertools
import json
import re
from pathlib import Path

import nats.errors
import paho.mqtt.client as mqtt
import pytest
from nats.js.api import DeliverPolicy

from tests import earlier_releases
from tests.browser import CHROMIUM, browser
from tests.certificates import write_certificate
from tests.nats_servers import ANY_PORT, everybody_knows, known, pending
from tests.processes import PATIENCE_S, formed, until
from tests.release.tools import require

MANUAL = (Path(__file__).parents[2] / "docs/leafnodes.md").read_text()
LEAF_PORT = ("--leafnodes", "127.0.0.1:0")
BROWSER_CLIENT = """
    window.heard = "";
    const socket = new WebSocket("ws://%s");
    socket.binaryType = "arraybuffer";
    socket.onmessage = ({ data }) => (heard += new TextDecoder().decode(data));
    socket.onopen = () => socket.send(
      'CONNECT {"user":"visitor","pass":"guest","verbose":false}\\r\\nSUB secrets 1\\r\\nSUB sensors.> 2\\r\\n');
"""


def from_the_manual(name, node, *replacements):
    """The configuration as it stands there, with other addresses."""
    config = re.search(rf"```conf\n(# {name}\.conf\n.*?)```", MANUAL, re.DOTALL)[1]
    for old, new in [("127.0.0.1:7422", node.leafnodes), *replacements]:
        config = config.replace(old, new)
    assert "example.com" not in config
    return re.sub(r"listen: 127\.0\.0\.1:\d+", f"listen: '{ANY_PORT}'", config)


@contextlib.asynccontextmanager
async def device(server):
    host, _, port = (await server.address("MQTT")).rpartition(":")
    paho = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    paho.connect(host, int(port))
    paho.loop_start()
    try:
        await until(paho.is_connected)
        yield paho
    finally:
        paho.disconnect()
        paho.loop_stop()


@pytest.fixture
async def chain(processes):
    return await processes.chain("a", "b", "c", flags=LEAF_PORT)


async def test_an_mqtt_device_reaches_a_browser_and_the_dashboard_shows_both_servers(chain, servers, client, tmp_path):
    require(CHROMIUM, "Chromium")
    factory = await servers.start(from_the_manual("factory", chain[0]))
    web = await servers.start(from_the_manual("web", chain[2]))
    async with browser(tmp_path / "browser") as page, device(factory) as sensor:
        await page.open(f"http://{chain[2].http}/healthz")
        await page.call("Page.setBypassCSP", enabled=True)
        await page.open(f"http://{chain[2].http}/healthz")
        await page.evaluate(BROWSER_CLIENT % await web.address("websocket"))
        await page.until("""heard.includes('Permissions Violation for Subscription to "secrets"')""")
        await known(await client(web.clients, user="backend", password="change-me"), await client(factory.clients))
        sensor.publish("sensors/hall/temperature", b"21.5", qos=1)
        sensor.publish("sensors/hall/door", b"open")
        await page.until("heard.includes('open')")
        assert re.findall(r"MSG (\S+) 2 \d+\r\n(.*)\r\n", await page.evaluate("heard")) == [
            ("sensors.hall.temperature", "21.5"),
            ("sensors.hall.door", "open"),
        ]
        await page.open(f"http://{chain[2].http}/")
        await page.until_text("#totals", "2 nats-servers")
        await page.until_text("#node-figures", "as leaves: web")


async def test_mqtt_crosses_sites_at_any_qos(processes, servers, client):
    node = processes.start("a", *LEAF_PORT)
    one = await servers.start(from_the_manual("factory", node))
    other = await servers.start(from_the_manual("factory", node, ("name: factory", "name: other")))
    async with device(one) as sensor, device(other) as display:
        shown, granted = [], []
        display.on_message = lambda paho, user_data, message: shown.append(message.payload)
        display.on_subscribe = lambda *details: granted.append(True)
        display.subscribe("sensors/#", qos=2)
        await until(lambda: granted)
        await known(await client(other.clients), await client(one.clients))
        for qos in 2, 1, 0:
            await until(sensor.publish("sensors/door", b"%d" % qos, qos=qos).is_published)
        await until(lambda: b"0" in shown)
        assert shown == [b"2", b"1", b"0"]


async def test_a_site_stores_what_another_published_and_a_late_subscriber_reads_the_last_value(chain, servers, client):
    publisher = await client((await servers.start(from_the_manual("paris", chain[0]))).clients)
    archive = await servers.start(from_the_manual("archive", chain[2]))
    keeper = await client(archive.clients)
    stream = json.loads(re.search(r"```json\n(.*?)```", MANUAL, re.DOTALL)[1])
    await keeper.jetstream(timeout=PATIENCE_S).add_stream(**stream)
    await (await client(chain[1].clients)).subscribe(">")
    await known(keeper, publisher)
    for subject, price in ("prices.gold", b"1"), ("prices.tin", b"2"):
        await publisher.publish(subject, price)
    assert json.loads((await publisher.request("prices.gold", b"3", PATIENCE_S)).data)["seq"] == 3

    late = (await client(archive.clients)).jetstream(timeout=PATIENCE_S)
    values = await late.subscribe("prices.>", deliver_policy=DeliverPolicy.LAST_PER_SUBJECT)
    assert [(await values.next_msg(PATIENCE_S)).data for _ in range(2)] == [b"2", b"3"]
    with pytest.raises(nats.errors.NoRespondersError):
        await publisher.request("$JS.API.STREAM.INFO.PRICES", timeout=PATIENCE_S)


async def test_the_manuals_cluster_and_its_failover_over_tls(processes, servers, tmp_path):
    pem = write_certificate(tmp_path / "both.pem")
    plain = processes.start("a", *LEAF_PORT)
    secure = [
        processes.start(name, *LEAF_PORT, "--join", plain.listen, "--tls-cert", pem, OVERLAYD_TOKEN="TOKEN")
        for name in "bc"
    ]
    urls = [(f"node{number}.example.com:7422", node.leafnodes) for number, node in enumerate(secure, 1)]
    await servers.start(from_the_manual("secure", plain, ("ca.pem", str(pem)), *urls))
    route = '"nats://tokyo-2.example.com:6222"'
    first = await servers.start(from_the_manual("tokyo-1", plain, (route, "")))
    joining = route, f'"nats://{await first.address("route")}"'
    await servers.start(from_the_manual("tokyo-1", plain, joining, ("tokyo-1", "tokyo-2")))

    async def places():
        return {leaf["name"]: leaf["node"] for leaf in (await plain.status())["leaves_in_mesh"]}

    async def are_at(*nodes):
        return await places() in [{"oslo": node.name, "tokyo-1": "a", "tokyo-2": "a"} for node in nodes]

    await until(lambda: are_at(*secure))
    used, spare = secure if await are_at(secure[0]) else reversed(secure)
    assert await used.stop() == 0
    await until(lambda: are_at(spare))


class Stream:
    """Publishes rising numbers on a subject, through whichever client it was given last."""

    def __init__(self, subject, publisher):
        self.subject, self.publisher = subject, publisher
        self.sent = 0
        self.task = asyncio.create_task(self._run())

    async def _run(self):
        for self.sent in itertools.count(1):
            with contextlib.suppress(nats.errors.Error, OSError):
                await self.publisher.publish(self.subject, b"%d" % self.sent)
            await asyncio.sleep(0.002)


@pytest.mark.parametrize("victim", ["leaf", "node", "node, with failover"])
async def test_a_crash_under_a_stream_doubles_and_reorders_nothing(processes, servers, client, victim):
    a, b, c = await processes.mesh("a", "b", "c", flags=LEAF_PORT)
    server = await servers.leaf("leaf", a.leafnodes, *[b.leafnodes] * (victim == "node, with failover"))
    inside, outside = await client(server.clients), await client(c.clients)
    got = {(place, subject): [] for place in ("inside", "outside", "b") for subject in ("in", "out")}

    async def listen(place, member):
        async def note(message):
            got[place, message.subject].append(int(message.data))

        for subject in "in", "out":
            await member.subscribe(subject, cb=note)

    async def all_flows():
        goals = {stream.subject: stream.sent + 50 for stream in streams}
        await until(lambda: all(numbers and numbers[-1] > goals[key[1]] for key, numbers in got.items()))

    for place, member in ("inside", inside), ("outside", outside), ("b", await client(b.clients)):
        await listen(place, member)
    streams = Stream("in", outside), Stream("out", inside)
    try:
        await all_flows()
        if victim == "leaf":
            server.kill()
            with contextlib.suppress(OSError):
                await inside.close()
            streams[1].publisher = inside = await client((await servers.start(server.config)).clients)
            await listen("inside", inside)
        else:
            a.kill()
            if victim != "node":
                await all_flows()
            await formed([processes.start("a", "--leafnodes", a.leafnodes, "--join", b.listen), b, c])
        await all_flows()
    finally:
        for stream in streams:
            stream.task.cancel()
    for key, numbers in got.items():
        assert numbers == sorted(set(numbers)), key


async def test_nodes_of_the_first_release_relay_for_leaves_and_their_clients_see_nothing_odd(
    processes, servers, client
):
    a = processes.start("a", "--choose-links", "false", *LEAF_PORT)
    old = processes.start("old", "--peer", a.listen, command=earlier_releases.command())
    b = processes.start("b", "--peer", old.listen, *LEAF_PORT)
    await formed([a, old, b])
    veteran = await client(old.clients)
    everything = await veteran.subscribe(">")
    await veteran.flush()
    members = [
        veteran,
        *[await client(each.clients) for each in await servers.cluster("site", a.leafnodes, b.leafnodes)],
    ]
    subscriptions = [await member.subscribe("s") for member in members]
    await everybody_knows(members)
    for number, member in enumerate(members):
        await member.publish("s", b"%d" % number)
    await everybody_knows(members)
    assert [sorted(await pending(each)) for each in subscriptions] == [[b"0", b"1", b"2"]] * 3
    seen = [await everything.next_msg() for _ in range(everything.pending_msgs)]
    others = [(message.subject, message.headers) for message in seen if not message.subject.startswith("_INBOX.")]
    assert others == [("s", None)] * 3
