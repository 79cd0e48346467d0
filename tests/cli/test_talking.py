"""The commands that talk to a running node. Those that need pipes run as processes."""

import argparse
import asyncio
import base64
import json
import os
from subprocess import PIPE

import pytest

from overlayd import Event
from overlayd.cli import main
from overlayd.cli._events import render
from overlayd.node.api import Gap
from tests.certificates import write_certificate
from tests.processes import OVERLAYD, PATIENCE_S, environment, until


@pytest.fixture
def command(capfd, monkeypatch):
    """Runs a command in a thread. Returns its exit code, output and errors."""
    monkeypatch.setattr(os, "environ", environment())

    async def run(daemon, *words):
        code = await asyncio.to_thread(main, [*map(str, words), "--server", daemon.addresses["clients"]])
        return code, *capfd.readouterr()

    return run


async def spawn(daemon, *words, **streams):
    return await asyncio.create_subprocess_exec(
        *OVERLAYD,
        *words,
        **{"stdin": PIPE, "stdout": PIPE, "stderr": PIPE} | streams,
        env=environment(OVERLAYD_SERVER=daemon.addresses["clients"]),
    )


async def test_lines_go_through_pub_and_sub_as_they_come(nodes):
    a, b = await nodes.chain("a", "b")
    sub, pub = await spawn(b, "sub", "s", "-v", "--count", "3"), await spawn(a, "pub", "s")
    assert await sub.stderr.readline() == b"overlayd: subscribed to s\n"
    pub.stdin.write(b"\xff\0 first\r\n")
    assert await sub.stdout.readline() == b"\xff\0 first\r\n"
    assert await pub.communicate(b"\nno newline") == (b"", b"")
    assert await sub.communicate() == (b"\nno newline\n", b"")
    assert (pub.returncode, sub.returncode) == (0, 0)


async def test_json_lines_carry_any_event_from_sub_back_to_pub(nodes, tmp_path):
    daemon = await nodes.start("a")
    mesh = await nodes.connect(daemon)
    sub = await spawn(daemon, "sub", ">", "--json", "-v", "-n", "2")
    await sub.stderr.readline()
    await mesh.publish("text", "é\n", headers={"K": "v"}, reply="r")
    await mesh.publish("binary", bytes(range(256)))
    (tmp_path / "events").write_bytes(lines := (await sub.communicate())[0] + b'{"data": 1}\n')
    assert json.loads(lines.splitlines()[1]) == {
        "subject": "binary",
        "source": "a",
        "data_base64": base64.b64encode(bytes(range(256))).decode(),
    }
    events = await mesh.subscribe(">")
    with (tmp_path / "events").open() as file:
        pub = await spawn(daemon, "pub", "--json", stdin=file)
    assert (await pub.communicate())[1].startswith(b"overlayd: line 3 of standard input: ")
    assert pub.returncode == 1
    assert await events.next(PATIENCE_S) == Event("text", "é\n".encode(), "a", "r", {"K": "v"})
    assert (await events.next(PATIENCE_S)).data == bytes(range(256))


async def test_request_is_binary_safe(nodes):
    daemon = await nodes.start("a")
    mesh = await nodes.connect(daemon)
    requests = await mesh.subscribe("reverse")
    asking = asyncio.ensure_future(
        (await spawn(daemon, "request", "reverse", "--raw", "--timeout", "1m")).communicate(bytes(range(256)))
    )
    request = await requests.next(PATIENCE_S)
    await mesh.respond(request, request.data[::-1])
    assert await asking == (bytes(range(256))[::-1], b"")


async def test_sub_ends_quietly_when_its_reader_has_gone(nodes):
    daemon, (read_end, write_end) = await nodes.start("a"), os.pipe()
    sub = await spawn(daemon, "sub", "s", "-v", stdout=write_end)
    os.close(read_end), os.close(write_end)
    await sub.stderr.readline()
    await (await nodes.connect(daemon)).publish("s")
    assert ((await sub.communicate())[1], sub.returncode) == (b"", 141)


async def test_sub_reports_a_gap_and_exits_with_3(nodes, command):
    daemon = await nodes.start("a")
    running = asyncio.ensure_future(command(daemon, "sub", "s", "-n", "1"))
    await until(lambda: daemon.status()["clients"]["subscriptions"] == 3)
    daemon.broker.tell_of_gap(Gap("far", 2, True))
    await (await nodes.connect(daemon)).publish("s", "next")
    assert await running == (3, "next\n", "overlayd: missed 2 events from far\n")


def test_an_event_is_one_line_and_cannot_drive_a_terminal():
    event, plain = Event("s", b"a\nb\x1b[2J\xff", "a"), argparse.Namespace(raw=False, json=False)
    assert render(event, plain, on_terminal=False) == b"a\\nb\x1b[2J\xff\n"
    assert render(event, plain, on_terminal=True) == b"a\\nb\\x1b[2J\\xff\n"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("pub s x --to mars", "mars"),
        ("pub s x -H Overlay-Too:a", "unknown header"),
        ("sub s --count 1 --timeout 10ms", "only 0 of 1 events"),
        ("request s x", "nobody subscribes to s"),
        ("status --token-file /nonexistent", "No such file"),
    ],
)
async def test_a_failure_is_one_line_and_exit_code_1(nodes, command, words, cause):
    code, output, errors = await command(await nodes.start("a"), *words.split())
    assert (code, output, errors.count("\n")) == (1, "", 1)
    assert cause in errors


async def test_reports(nodes, command):
    a, b, c = await nodes.chain("a", "b", "c")
    await (await nodes.connect(c)).subscribe("s")
    assert await command(a, "pub", "s", "x", "--receipt") == (0, '{"reached": ["c"], "unreached": []}\n', "")
    status = (await command(a, "status"))[1]
    assert "3 nodes, 1 link" in status
    assert "1Gbit (configured)" in status
    assert json.loads((await command(a, "status", "--json"))[1])["clients"]["counters"]["published"] == 1
    assert (await command(a, "peers"))[1].splitlines()[1].split()[:2] == ["b", b.addresses["listen"]]
    assert [link["name"] for link in json.loads((await command(c, "peers", "--json"))[1])] == ["b"]
    assert (await command(a, "routes"))[1].endswith("  b > c\n")
    assert [path["hops"] for path in json.loads((await command(a, "routes", "--json"))[1])] == [["b"], ["b", "c"]]


@pytest.mark.parametrize("credentials", [["--token-file"], ["--user", "ann", "--password-file"]])
async def test_credentials_and_tls(nodes, command, tmp_path, credentials):
    certificate = write_certificate(tmp_path / "node.pem")
    (tmp_path / "secret").write_text("s3cret\r\n")
    daemon = await nodes.start("a", token="s3cret", user="ann", password="s3cret", tls_cert=certificate)
    assert "check the token" in (await command(daemon, "status", "--server-ca", certificate))[2]
    assert (await command(daemon, "status", "--server-ca", certificate, *credentials, tmp_path / "secret"))[0] == 0


async def test_a_node_that_starts_with_tls(nodes, command, tmp_path):
    certificate = write_certificate(tmp_path / "node.pem")
    daemon = await nodes.start("a", tls_cert=certificate, tls_first=True)
    assert (await command(daemon, "status", "--server-ca", certificate, "--tls-first"))[0] == 0


def test_keygen_makes_fresh_private_keys_and_overwrites_none(tmp_path, capsys):
    path = tmp_path / "key"
    assert [main(["keygen"]), main(["keygen", "-o", str(path)]), main(["keygen", "-o", str(path)])] == [0, 0, 1]
    output, errors = capsys.readouterr()
    assert len(base64.b64decode(output)) == len(base64.b64decode(path.read_text())) == 32
    assert output != path.read_text()
    assert path.stat().st_mode & 0o777 == 0o600
    assert "File exists" in errors


async def test_a_trace_shows_the_priority_and_who_has_no_second_way(nodes, command):
    a, _ = await nodes.chain("a", "b")
    code, output, _ = await command(a, "trace", "--paths", "2", "--priority", "urgent")
    assert code == 0 and "at urgent priority" in output
    assert output.partition("SECOND WAY\n")[2].split() == ["b", "none"]
