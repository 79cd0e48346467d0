import asyncio
import contextlib
import itertools
import json
import os
import secrets
import shutil
import subprocess
import urllib.request

import pytest

import overlayd
from tests.processes import KEY, OVERLAYD, PATIENCE_S, until
from tests.release.tools import require, run

pytestmark = pytest.mark.timeout(900)

CITIES = ["frankfurt", "new-york", "tokyo", "sao-paulo", "singapore", "london", "san-francisco", "sydney"]
EVENT_BYTES = 20_000  # so that the best tree has relays


def inspect(container):
    return json.loads(run("docker", "inspect", container))[0]


async def test_the_image_runs_confined_and_stops_cleanly(image, tmp_path):
    (tmp_path / "key").write_text(KEY)
    container = run(
        *("docker", "run", "--detach", "--network=none", "--read-only", "--cap-drop=ALL", "--health-interval=1s"),
        *(f"--volume={tmp_path}/key:/run/secrets/key:ro", "--env=OVERLAYD_KEY_FILE=/run/secrets/key"),
        *("--env=OVERLAYD_NAME=boxed", "--env=OVERLAYD_HTTP=127.0.0.1:9000", image),
    ).strip()
    try:
        await until(lambda: inspect(container)["State"]["Health"]["Status"] == "healthy")
        assert json.loads(run("docker", "exec", container, "overlayd", "status", "--json"))["name"] == "boxed"
        assert run("docker", "exec", container, "id", "-u") == "7464\n"
        check = inspect(container)["Config"]["Healthcheck"]["Test"][1:]
        elsewhere = ["docker", "exec", "--env=OVERLAYD_HTTP=127.0.0.1:9001", container, *check]
        assert "no answer" in subprocess.run(elsewhere, capture_output=True, text=True).stderr
        run("docker", "stop", container)
        assert inspect(container)["State"]["ExitCode"] == 0
        log = run("sh", "-c", f"docker logs {container} 2>&1")
        assert "leaving the mesh" in log
        assert not any(words in log for words in ("interpreted", "without a key", "Traceback"))
    finally:
        run("docker", "rm", "--force", container)


async def test_a_testbed_of_containers(image, tmp_path):
    def testbed(action, *words):
        return run(*OVERLAYD, "testbed", action, "--dir", tmp_path / "testbed", *words)

    def reaches():
        return [node.get("nodes") for node in json.loads(testbed("status", "--json"))["nodes"]]

    testbed("up", "--nodes", 3, "--containers", "--image", image)
    try:
        assert reaches() == [3, 3, 3]
        testbed("cut", "tokyo")
        await until(lambda: reaches() == [2, 2, 1])
        testbed("kill", "frankfurt")
        testbed("heal")
        await until(lambda: reaches() == [None, 2, 2])
        testbed("restart", "frankfurt")
        await until(lambda: reaches() == [3, 3, 3])
    finally:
        testbed("down")
    assert not run("docker", "ps", "--all", "--quiet", f"--filter=ancestor={image}", "--filter=label=overlayd.testbed")


class Compose:
    def __init__(self, image):
        is_plugin = subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0
        require(is_plugin or shutil.which("docker-compose"), "Docker Compose")
        self._command = ["docker", "compose"] if is_plugin else ["docker-compose"]
        self._command += ["--project-name", f"overlayd-test-{secrets.token_hex(4)}"]
        self._environment = os.environ | {"TESTBED_IMAGE": image, "TESTBED_CLIENT_PORT": "", "TESTBED_HTTP_PORT": ""}

    def __call__(self, *words):
        return run(*self._command, *words, env=self._environment).strip()

    def ip(self, container):
        (network,) = inspect(container)["NetworkSettings"]["Networks"].values()
        return network["IPAddress"]


class Audience:
    """A subscriber on the host for each node container."""

    def __init__(self, compose, stack):
        self._compose, self._stack = compose, stack
        self.meshes, self.subscriptions, self.containers = {}, {}, {}

    async def enrol(self, service, container=None):
        container = container or self._compose("ps", "-q", service)
        address = (
            self._compose("port", service, 4222) if service == "frankfurt" else f"{self._compose.ip(container)}:4222"
        )

        async def connected():
            with contextlib.suppress(overlayd.ConnectError):
                return await overlayd.connect(address, token="testbed", timeout=PATIENCE_S)

        mesh = await until(connected, f"{service} to listen")
        self._stack.push_async_callback(mesh.close)
        self.meshes[mesh.node], self.containers[mesh.node] = mesh, container

    async def drop(self, name):
        del self.subscriptions[name]
        await self.meshes.pop(name).close()

    async def subscribe_all(self):
        for name, mesh in self.meshes.items():

            async def reaches_all(mesh=mesh):
                return self.meshes.keys() - {mesh.node} <= {route["name"] for route in await mesh.routes()}

            await until(reaches_all, f"{name} to reach the others")
        for name in self.meshes.keys() - self.subscriptions.keys():
            self.subscriptions[name] = await self.meshes[name].subscribe("stream")

    async def stream_during(self, source, *words):
        """Runs a docker command under a stream, and checks that every subscriber gets all of it, in order."""
        command = None
        for number in itertools.count():
            await self.meshes[source].publish("stream", str(number).ljust(EVENT_BYTES))
            if number == 3:
                command = asyncio.create_task(asyncio.to_thread(run, "docker", *words))
            elif command and command.done():
                break
            await asyncio.sleep(0.1)
        await command
        for name, events in self.subscriptions.items():
            got = [int((await events.next(PATIENCE_S)).data) for _ in range(number + 1)]
            assert (name, got, events.missed) == (name, list(range(number + 1)), 0)


@pytest.fixture
def compose(image):
    compose = Compose(image)
    try:
        compose("up", "--detach")
        yield compose
        log = compose("logs", "--no-color")
        print(log[-20_000:])
        assert "Traceback" not in log
    finally:
        compose("down", "--volumes", "--timeout", 0)


async def test_the_compose_testbed_loses_nothing_to_a_crash_or_a_rolling_restart(compose):
    async with contextlib.AsyncExitStack() as stack:
        audience = Audience(compose, stack)
        for service in (*CITIES, "edge"):
            await audience.enrol(service)
        await audience.subscribe_all()
        await audience.stream_during("frankfurt", "version")
        assert compose("port", "frankfurt", 4222).startswith("127.0.0.1:")
        with urllib.request.urlopen(f"http://{compose('port', 'frankfurt', 8222)}/readyz") as answer:
            assert answer.url.startswith("http://127.0.0.1:")
        await until(lambda: "sydney got" in compose("logs", "subscribers"), "the sample publisher's events")

        async def a_relay():
            plan = await audience.meshes["frankfurt"].plan("stream", EVENT_BYTES)
            return next((name for name in CITIES[1:] if plan.children.get(name)), None)

        relay = await until(a_relay)
        old_ip, edge = compose.ip(audience.containers[relay]), compose("ps", "-q", "edge")
        await audience.drop(relay)
        await audience.stream_during("frankfurt", "rm", "--force", audience.containers[relay])

        # The new replica is given the address that fell free.
        compose("up", "--detach", "--no-deps", "--no-recreate", "--scale", "edge=2", "edge")
        compose("up", "--detach", "--no-deps", relay)
        await audience.enrol("edge", *set(compose("ps", "-q", "edge").split()) - {edge})
        await audience.enrol(relay)
        assert compose.ip(audience.containers[relay]) != old_ip
        await audience.subscribe_all()
        assert len(audience.subscriptions) == 10

        for name in list(audience.meshes):
            await audience.drop(name)
            await audience.stream_during(
                "tokyo" if name == "frankfurt" else "frankfurt", "restart", audience.containers[name]
            )
            await audience.enrol(name, audience.containers[name])
            await audience.subscribe_all()
        await audience.stream_during("frankfurt", "version")
