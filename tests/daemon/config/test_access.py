import contextlib
import signal
import socket
import ssl
from dataclasses import replace

import nats
import pytest

import overlayd
from overlayd.daemon.config.files import SettingsError
from overlayd.daemon.nats import accepting
from tests.certificates import write_certificate
from tests.processes import PATIENCE_S, until

UNAUTHORIZED = b"-ERR 'Authorization Violation'\r\n<closed>"


@pytest.mark.parametrize(
    ("credentials", "answer"),
    [
        ({"auth_token": "tøken"}, b""),
        ({"user": "ann", "pass": "secret"}, b""),
        ({}, UNAUTHORIZED),
        ({"auth_token": "secret"}, UNAUTHORIZED),
        ({"auth_token": ["tøken"]}, UNAUTHORIZED),
        ({"auth_token": "\ud800"}, UNAUTHORIZED),
        ({"user": "bob", "pass": "secret"}, UNAUTHORIZED),
        ({"user": "ann", "pass": None}, UNAUTHORIZED),
    ],
)
async def test_credentials(nodes, credentials, answer):
    wire = await nodes.wire(await nodes.start("a", token="tøken", user="ann", password="secret"), **credentials)
    assert wire.info["auth_required"]
    assert await wire.exchange() == answer


@pytest.mark.parametrize("first", [b"SUB > 1\r\n", b"PUB a 0\r\n\r\n", b"PUB $OVERLAY.STATUS r 0\r\n\r\n"])
async def test_nothing_is_served_before_the_credentials(nodes, first):
    wire = await nodes.wire(await nodes.start("a", token="t"), greet=False)
    assert await wire.exchange(first + b'CONNECT {"auth_token":"t"}\r\n') == UNAUTHORIZED


async def test_a_token_may_come_with_the_end_of_its_files_line(nodes):
    daemon = await nodes.start("a", token="secret\n")
    assert await (await nodes.wire(daemon, auth_token="secret\n")).exchange() == b""
    assert b"Authorization Violation" in await (await nodes.wire(daemon, auth_token="secret\nx")).exchange()


async def test_a_client_that_never_greets_is_sent_away(nodes, monkeypatch):
    monkeypatch.setattr(accepting, "GREETING_S", 0.01)
    wire = await nodes.wire(await nodes.start("a", token="t"), greet=False)
    assert [await wire.next(), await wire.next()] == [b"-ERR 'Authentication Timeout'\r\n", b""]


async def test_accounts_are_refused_in_so_many_words(nodes):
    wire = await nodes.wire(await nodes.start("a"), jwt="ey", sig="x")
    assert b"overlayd has no accounts" in await wire.exchange()


async def test_tls_with_client_certificates(nodes, tmp_path, caplog):
    server, client = write_certificate(tmp_path / "server.pem"), write_certificate(tmp_path / "client.pem")
    daemon = await nodes.start("a", tls_cert=server, tls_ca=client)
    context = ssl.create_default_context(cafile=server)
    with pytest.raises(overlayd.ConnectError, match="certificate verify failed"):
        await nodes.connect(daemon)
    with pytest.raises(overlayd.ConnectError):
        await nodes.connect(daemon, tls=context)
    plain = await nodes.wire(daemon)
    assert plain.info["tls_required"]
    assert (await plain.exchange()).endswith(b"<closed>")
    await until(lambda: not daemon.port.connections and not daemon.port.transports)
    assert "failed the TLS handshake" in caplog.text

    context.load_cert_chain(client)
    mesh = await nodes.connect(daemon, tls=context)
    events = await mesh.subscribe("s")
    await mesh.publish("s", bytes(500_000))
    assert (await events.next(PATIENCE_S)).data == bytes(500_000)


async def test_wrong_tls_files_are_named(nodes, tmp_path):
    one, other = write_certificate(tmp_path / "one.pem"), write_certificate(tmp_path / "other.pem")
    (tmp_path / "text").write_text("hello")
    for settings, message in [
        ({"tls_cert": tmp_path / "absent"}, "--tls-cert .*absent.: No such file"),
        ({"tls_cert": one, "tls_key": other}, "the key is not the certificate's"),
        ({"tls_cert": one, "tls_ca": tmp_path / "text"}, "--tls-ca .*PEM"),
    ]:
        with pytest.raises(SettingsError, match=message):
            await nodes.start("a", **settings)


async def test_tls_first_loses_no_hello_that_comes_with_the_connection(processes, tmp_path):
    certificate = write_certificate(tmp_path / "node.pem")
    node = processes.start("a", "--tls-cert", certificate, "--tls-first")
    incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
    tls = ssl.create_default_context(cafile=certificate).wrap_bio(incoming, outgoing, server_hostname="127.0.0.1")
    node.signal(signal.SIGSTOP)  # so that the hello is there before the node has accepted
    with socket.create_connection(node.clients.split(":"), PATIENCE_S) as sock:
        while True:
            with contextlib.suppress(ssl.SSLWantReadError):
                assert tls.read().startswith(b"INFO ")
                break
            sock.sendall(outgoing.read())
            node.signal(signal.SIGCONT)
            incoming.write(data := sock.recv(1 << 16))
            assert data


@pytest.mark.parametrize("first", [False, True])
async def test_a_reload_takes_up_a_new_certificate_and_token(nodes, tmp_path, first):
    certificate = write_certificate(tmp_path / "node.pem")
    daemon = await nodes.start("a", tls_cert=certificate, tls_first=first, token="old")
    write_certificate(certificate)
    daemon.reload(replace(daemon.settings, token="new"))
    context = ssl.create_default_context(cafile=certificate)
    options = {"tls": context, "tls_handshake_first": first, "token": "new", "allow_reconnect": False}
    async with await nats.connect(daemon.addresses["clients"], connect_timeout=PATIENCE_S, **options) as client:
        assert client.is_connected
    with pytest.raises(SettingsError, match="needs a restart"):
        daemon.reload(replace(daemon.settings, tls_cert=None))
