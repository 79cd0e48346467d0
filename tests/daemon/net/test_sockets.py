import errno
import runpy
import select
import socket
import sys
import time
from pathlib import Path

import pytest

from overlayd.daemon.endpoints import Endpoint
from overlayd.daemon.net import udp
from overlayd.daemon.net.udp import open_socket
from overlayd.errors import OverlaydError
from overlayd.wire.buffers import Datagrams
from tests.nodes import formed
from tests.processes import PATIENCE_S


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


needs_ipv6 = pytest.mark.skipif(not has_ipv6(), reason="this host has no IPv6 loopback")


linux_only = pytest.mark.skipif(sys.platform != "linux", reason="only Linux is asked for this")


@pytest.fixture(params=["as installed", "batch_io.py"])
def each_reader(request, monkeypatch):
    if request.param == "batch_io.py":
        source = Path(__file__).parents[3] / "overlayd/daemon/net/batch_io.py"
        monkeypatch.setattr(udp, "BatchIo", runpy.run_path(str(source))["BatchIo"])


def send(sock, datagrams, address):
    batch = Datagrams()
    for datagram in datagrams:
        batch.append(datagram, address)
    return sock.send(batch)


def receive(sock, count):
    """At least `count` datagrams, each with its sender."""
    received = []
    while len(received) < count and select.select([sock], [], [], PATIENCE_S)[0]:
        sock.receive(batch := Datagrams())
        received += batch
    return received


@pytest.fixture
def without_ipv6(monkeypatch):
    class Ipv4Only(socket.socket):
        def __init__(self, family=-1, *rest, **options):
            if family == socket.AF_INET6:
                raise OSError(errno.EAFNOSUPPORT, "Address family not supported by protocol")
            super().__init__(family, *rest, **options)

    monkeypatch.setattr(socket, "socket", Ipv4Only)


@pytest.mark.parametrize("wildcard", ["0.0.0.0", pytest.param("::", marks=needs_ipv6)])
def test_a_host_with_two_addresses_answers_from_the_one_that_was_dialled(wildcard, each_reader):
    ours = open_socket(Endpoint(wildcard, 0), 1 << 16)
    with socket.socket(type=socket.SOCK_DGRAM) as dialler:
        dialler.settimeout(PATIENCE_S)
        dialler.bind(("127.0.0.1", 0))
        for host in ("127.0.0.2", "127.0.0.3"):
            dialler.sendto(b"hello", (host, ours.getsockname()[1]))
            assert receive(ours, 1) == [(b"hello", dialler.getsockname())]
            send(ours, [b"answer"] * 2, dialler.getsockname())
            assert dialler.recvfrom(100) == (b"answer", (host, ours.getsockname()[1]))
            assert dialler.recvfrom(100) == (b"answer", (host, ours.getsockname()[1]))
    ours.close()


@needs_ipv6
async def test_a_node_of_both_families_joins_one_of_each(nodes):
    both = await nodes.start("both", listen=":0")
    port = both.addresses["listen"].rpartition(":")[2]
    old = await nodes.start("old", join=f"127.0.0.1:{port}")
    new = await nodes.start("new", listen="[::1]:0", clients="[::1]:0", join=f"[::1]:{port}")
    await formed([both, old, new])
    events = await (await nodes.connect(new)).subscribe("s")
    await (await nodes.connect(old)).publish("s", b"across")
    assert (await events.next(PATIENCE_S)).data == b"across"


async def test_a_host_without_ipv6_falls_back_unless_it_was_asked_for(nodes, without_ipv6):
    assert (await nodes.start("a", listen=":0")).addresses["listen"].startswith("0.0.0.0:")
    with pytest.raises(OverlaydError, match=r"cannot listen on \[::\]:0 \(--listen\): Address family"):
        await nodes.start("b", listen="[::]:0")


async def test_a_target_of_the_other_family_is_reported(nodes, caplog):
    await nodes.start("a", join="[::1]:9")
    assert "::1 cannot be reached from the --listen address" in caplog.text


@pytest.mark.parametrize("setting", ["listen", "clients", "http"])
async def test_a_port_in_use_is_named(nodes, setting):
    taken = (await nodes.start("a", http="127.0.0.1:0")).addresses[setting]
    with pytest.raises(OverlaydError, match=rf"cannot listen on {taken} \(--{setting}\): Address already in use"):
        await nodes.start("b", **{setting: taken})


def test_a_smaller_buffer_than_was_asked_for_gets_a_warning(monkeypatch, caplog, nodes):
    class Stingy(socket.socket):
        def setsockopt(self, level, option, value):
            super().setsockopt(level, option, min(value, 1 << 16))

    monkeypatch.setattr(socket, "socket", Stingy)
    open_socket(Endpoint("0.0.0.0", 0), 1 << 16).close()
    assert not caplog.records
    open_socket(Endpoint("0.0.0.0", 0), 1 << 20).close()
    assert caplog.records[0].levelname == "WARNING"
    assert "65536 bytes, not 1048576" in caplog.text
    assert "sysctl -w net.core.rmem_max=1048576" in caplog.text


@linux_only
def test_the_socket_tells_how_long_a_datagram_lay_in_it(each_reader):
    sock = open_socket(Endpoint("127.0.0.1", 0), 65536)
    # The kernel turns stamping on a moment after it is asked to.
    for _ in range(100):
        began = time.monotonic()
        send(sock, [b"old"], sock.getsockname())
        time.sleep(0.02)
        sock.receive(batch := Datagrams())
        waited_us = batch.waited_us(0)
        if waited_us >= 19_000:
            break
    assert 19_000 <= waited_us <= 1e6 * (time.monotonic() - began) + 1000
    sock.close()


BURST = [bytes([number]) * size for number, size in enumerate([1200] * 60 + [7, 300, 300, 1200, 0, 9] + [5, 6] * 70)]


@pytest.mark.parametrize("host", ["127.0.0.1", ""])
def test_a_burst_arrives_as_the_datagrams_that_it_was_made_of(host, each_reader):
    sock = open_socket(Endpoint(host, 0), 1 << 20)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as other:
        other.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        other.bind(("127.0.0.1", 0))
        other.settimeout(PATIENCE_S)
        assert send(sock, BURST, other.getsockname()) == 0
        assert [other.recv(70_000) for _ in BURST] == BURST
    # Between two of these sockets the kernel leaves each run in one piece.
    assert send(sock, BURST, ("127.0.0.1", sock.getsockname()[1])) == 0
    assert [datagram for datagram, _ in receive(sock, len(BURST))] == BURST
    sock.close()


def test_an_address_that_cannot_be_sent_to_costs_only_its_own_datagrams(each_reader):
    sock, batch = open_socket(Endpoint("127.0.0.1", 0), 1 << 20), Datagrams()
    for address in (sock.getsockname(), ("::1", 9), ("127.0.0.1", 0), sock.getsockname()):
        batch.append(b"one", address)
        batch.append(b"two", address)
    assert sock.send(batch) == 4
    assert [datagram for datagram, _ in receive(sock, 4)] == [b"one", b"two"] * 2
    sock.close()


@linux_only
def test_a_refusal_of_gso_turns_it_off_for_that_neighbour_alone(each_reader, caplog):
    caplog.set_level("INFO")
    sock, near, far = (open_socket(Endpoint("127.0.0.1", 0), 1 << 17) for _ in range(3))
    so_no_check = 11  # Linux refuses to segment without checksums
    sock._socket.setsockopt(socket.SOL_SOCKET, so_no_check, 1)
    for _ in range(2):
        assert send(sock, [b"run"] * 20, far.getsockname()) == 0
        assert len(receive(far, 20)) == 20
    assert caplog.text.count("(GSO) is off toward 127.0.0.1:") == 1
    sock._socket.setsockopt(socket.SOL_SOCKET, so_no_check, 0)
    for other, first_read in ((near, b"run" * 20), (far, b"run")):
        send(sock, [b"run"] * 20, other.getsockname())
        select.select([other], [], [], PATIENCE_S)
        assert other._socket.recv(1000) == first_read
    for each in (sock, near, far):
        each.close()


@linux_only
def test_a_kernel_without_offloads_is_noticed_at_the_start(monkeypatch, caplog):
    class Old(socket.socket):
        def setsockopt(self, level, option, value):
            if level == socket.IPPROTO_UDP:
                raise OSError(errno.ENOPROTOOPT, "Protocol not available")
            super().setsockopt(level, option, value)

    caplog.set_level("INFO")
    other = open_socket(Endpoint("127.0.0.1", 0), 1 << 16)
    monkeypatch.setattr(socket, "socket", Old)
    sock = open_socket(Endpoint("127.0.0.1", 0), 1 << 16)
    assert "no UDP segmentation offload" in caplog.text
    send(sock, [b"run"] * 3, other.getsockname())
    select.select([other], [], [], PATIENCE_S)
    assert other._socket.recv(1000) == b"run"
    sock.close()
    other.close()


@linux_only
def test_datagrams_that_the_kernel_drops_are_counted():
    sock = open_socket(Endpoint("127.0.0.1", 0), 1 << 14)
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        for _ in range(200):
            other.sendto(bytes(1000), sock.getsockname())
    dropped = sock.take_drops()
    assert 100 < dropped < 200
    assert len(receive(sock, 200 - dropped)) == 200 - dropped
    assert sock.take_drops() == 0
    sock.close()


@pytest.mark.parametrize("host", ["127.0.0.1", pytest.param("::1", marks=needs_ipv6)])
def test_datagrams_come_in_batches_each_with_its_sender(host, each_reader):
    """There are more senders than the reader remembers, and some datagrams are empty or far too long."""
    sock, sent, received = open_socket(Endpoint(host, 0), 1 << 20), [], []
    for number in range(161):
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM) as other:
            other.sendto(datagram := bytes([number]) * [0, 1, 1200, 5000][number % 4], sock.getsockname())
            sent.append((datagram, (host, other.getsockname()[1])))
        if number % 40 == 0:
            received += receive(sock, len(sent) - len(received))
    assert sorted(received) == sorted(sent)
    assert not sock.receive(batch := Datagrams())
    assert not batch
    sock.close()
