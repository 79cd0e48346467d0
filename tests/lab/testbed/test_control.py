import json
import subprocess

import pytest

import overlayd
from tests.processes import OVERLAYD, PATIENCE_S, environment, until


@pytest.fixture
def command(tmp_path):
    def command(*words, fails=False):
        env = environment(XDG_STATE_HOME=str(tmp_path))
        done = subprocess.run([*OVERLAYD, "testbed", *map(str, words)], env=env, capture_output=True, text=True)
        assert fails is None or bool(done.returncode) == fails, done.stderr
        assert len(done.stderr.splitlines()) == bool(done.returncode), done.stderr
        return done.stderr if fails else done.stdout

    yield command
    command("down", fails=None)


async def test_a_testbed_from_up_to_down(command, tmp_path):
    nodes = json.loads(command("up", "--nodes", 3, "--json"))["nodes"]
    assert [(node["name"], node["state"], node["nodes"]) for node in nodes] == [
        (name, "ready", 3) for name in ("frankfurt", "new-york", "tokyo")
    ]
    assert "a testbed is already in" in command("up", fails=True)
    assert "no node 'oslo'" in command("kill", "tokyo", "oslo", fails=True)

    async with overlayd.connect(nodes[0]["clients"]) as frankfurt, overlayd.connect(nodes[2]["clients"]) as tokyo:

        async def hops_to_tokyo():
            return next((route["hops"] for route in await frankfurt.routes() if route["name"] == "tokyo"), None)

        async def is_relayed():
            return await hops_to_tokyo() == ["new-york", "tokyo"]

        events = await tokyo.subscribe("news")
        command("cut", "frankfurt", "tokyo")
        command("loss", "5%")
        await frankfurt.publish("news", b"around the cut")
        assert (await events.next(PATIENCE_S)).data == b"around the cut"
        await until(is_relayed)

    command("kill", "new-york")
    status = command("status")
    assert "cut: frankfurt <-> tokyo" in status
    assert "5% loss: everywhere" in status
    assert [line.split() for line in status.splitlines() if line.startswith("new-york")] == [["new-york", "down"]]

    command("heal")
    command("restart", "new-york")
    await until(lambda: all(node["nodes"] == 3 for node in json.loads(command("status", "--json"))["nodes"]))
    assert json.loads(command("status", "--json"))["nodes"][1]["clients"] == nodes[1]["clients"]
    assert command("logs", "new-york").count("runs as new-york") == 2

    command("down")
    assert not (tmp_path / "overlayd" / "testbed").exists()
    for node in nodes:
        with pytest.raises(overlayd.ConnectError):
            await overlayd.connect(node["clients"])


def test_a_node_that_fails_takes_the_testbed_with_it(command, tmp_path):
    assert "node frankfurt stopped: --retention" in command("up", "--", "--retention=soon", fails=True)
    assert not (tmp_path / "overlayd" / "testbed").exists()
    assert "no testbed is up" in command("cut", "tokyo", fails=True)


def test_a_folder_in_use_is_left_alone(command, tmp_path):
    (tmp_path / "key").write_text("mine")
    assert "holds other files" in command("up", "--dir", tmp_path, fails=True)
    assert "no testbed is up" in command("down", "--dir", tmp_path, fails=True)
    assert (tmp_path / "key").read_text() == "mine"


def test_a_bare_number_is_no_share(command):
    assert "is not a percentage" in command("loss", "0.5", fails=True)
