import asyncio
import contextlib
import ssl

import pytest

import overlayd
from overlayd.client import session
from tests.certificates import write_certificate


@pytest.fixture
def certificate(tmp_path):
    return write_certificate(tmp_path / "node.pem")


@pytest.mark.parametrize(
    ("node_waits", "told", "greeting_s"),
    [(True, True, 60), (True, None, 0.01), (False, None, 60)],
    ids=["told", "found out", "a greeting"],
)
async def test_either_kind_of_tls_node_is_reached(
    nodes, certificate, monkeypatch, caplog, node_waits, told, greeting_s
):
    monkeypatch.setattr(session, "GREETING_S", greeting_s)
    daemon = await nodes.start("a", tls_cert=certificate, tls_first=node_waits, token="sesame")
    context = ssl.create_default_context(cafile=certificate)
    mesh = await nodes.connect(daemon, tls=context, tls_first=told, token="sesame")
    assert (await mesh.status()).name == "a"
    await mesh.close()
    assert not [record for record in caplog.records if record.name == "asyncio"]


async def test_a_node_that_is_slow_to_greet_is_reached_too(nodes, certificate, monkeypatch):
    monkeypatch.setattr(session, "GREETING_S", 0.01)
    daemon, started_tls = await nodes.start("a", tls_cert=certificate), asyncio.Event()

    async def copy(reader, writer, before=None):
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            while data := await reader.read(65536):
                await before.wait() if before else started_tls.set()
                writer.write(data)

    async def hold_back_the_greeting(reader, writer):
        from_node, to_node = await asyncio.open_connection(*daemon.addresses["clients"].split(":"))
        await asyncio.gather(copy(reader, to_node), copy(from_node, writer, started_tls))

    async with await asyncio.start_server(hold_back_the_greeting, "127.0.0.1", 0) as proxy:
        address, context = (
            f"127.0.0.1:{proxy.sockets[0].getsockname()[1]}",
            ssl.create_default_context(cafile=certificate),
        )
        async with overlayd.connect(address, tls=context) as mesh:
            assert mesh.node == "a"


@pytest.mark.parametrize("way", ["context", "scheme", "first"])
async def test_asking_for_tls_never_gives_plain_text(way):
    heard = asyncio.get_running_loop().create_future()

    async def greet_without_tls(reader, writer):
        writer.write(b'INFO {"auth_required": true, "max_payload": 1024}\r\n')
        data = await reader.read(4096)
        if not heard.done():
            heard.set_result(data)
        writer.close()

    async with await asyncio.start_server(greet_without_tls, "127.0.0.1", 0) as server:
        address = f"{'tls://' * (way == 'scheme')}127.0.0.1:{server.sockets[0].getsockname()[1]}"
        access = {"context": {"tls": ssl.create_default_context()}, "first": {"tls_first": True}}.get(way, {})
        with pytest.raises(overlayd.ConnectError, match=None if way == "first" else "the node does not offer it"):
            await overlayd.connect(address, token="sesame", **access)
        assert b"sesame" not in await heard


async def test_a_client_without_tls_is_told_why_a_node_may_be_silent(nodes, certificate):
    daemon = await nodes.start("a", tls_cert=certificate, tls_first=True)
    with pytest.raises(overlayd.ConnectError, match="--tls-first"):
        await overlayd.connect(daemon.addresses["clients"], timeout=0.05)
