"""Drives real nodes over a modelled network, in virtual time. A seed fixes everything that happens."""

import heapq
import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from random import Random
from typing import Any

from overlayd.errors import OverlaydError
from overlayd.lab.bottlenecks import Bottleneck, Flaws, Policer, Processor
from overlayd.node.api import Address, Config, Event, Notice, Options, Published
from overlayd.node.core import Node
from overlayd.node.timers import NEVER
from overlayd.wire.datagrams import IP_UDP_BYTES

KEY = bytes(range(32))
PORT = 7464
UPLINK_QUEUE_US = 2_000_000
SOCKET_DATAGRAMS = 2000
READ_DATAGRAMS = 64  # between two turns of a node on a slow processor
WORK_SLICE_US = 500  # virtual time that passes when a node asks to be called again at once


class SimulationError(OverlaydError):
    """What was waited for did not happen."""


@dataclass(eq=False)
class Host:
    """A machine. It keeps its site and its lines while nodes start and die on it.

    Its lines and its processor may change at any time, and the node is not told.
    """

    name: str
    site: int
    address: Address  # where others see its datagrams come from
    uplink_bps: float
    node: Node
    clock_us: int  # how far its clock is off
    uplink_queue_us: int = UPLINK_QUEUE_US  # a datagram that would wait longer is dropped
    policer: Policer | None = None  # on what leaves the uplink
    downlink: Bottleneck | None = None
    processor: Processor | None = None  # without one, work takes no time
    running: bool = True
    behind_nat: bool = False
    second_address: Address | None = None
    notices: list[tuple[int, Notice]] = field(default_factory=list)  # with the simulation's time
    sent_bytes: int = 0
    contacted: set[Address] = field(default_factory=set)
    socket_buffer: list[tuple[bytes, Address]] | None = None  # fills while the host is paused
    unread: deque[tuple[bytes, Address, int]] = field(default_factory=deque)  # for the processor, and since when
    busy_until_us: float = 0
    wake_us: int = NEVER

    def transmit(self, size: int, now_us: float) -> float | None:
        """When a packet that is sent now has left the uplink, or None if its queue or the policer drops it."""
        if self.busy_until_us > now_us + self.uplink_queue_us:
            return None
        self.sent_bytes += size
        self.busy_until_us = max(self.busy_until_us, now_us) + 8e6 * size / self.uplink_bps
        return self.policer.admit(size, self.busy_until_us) if self.policer else self.busy_until_us


class Simulator:
    """`delay_ms(a, b)` is the one-way delay between two sites; infinity means that there is no way."""

    def __init__(self, delay_ms: Callable[[int, int], float], seed: int = 0) -> None:
        self.delay_ms = delay_ms
        self.rng = Random(seed)
        self.now_us = 0
        self.hosts: list[Host] = []
        self.loss = 0.0
        self.jitter = 0.0  # each datagram's delay varies by up to this share either way, which also reorders them
        self.duplication = 0.0
        self.cuts: set[tuple[int, int]] = set()  # directed pairs of sites
        self.bottlenecks: dict[tuple[int, int], Bottleneck] = {}  # on the way between directed pairs of sites
        self.flaws: dict[tuple[int, int], Flaws] = {}  # likewise
        self.tap: Callable[[Host, bytes, Address], None] | None = None  # sees every datagram that is sent
        self.on_notice: Callable[[Host, Notice], None] | None = None  # if set, notices are not kept
        self._by_address: dict[Address, Host] = {}
        self._agenda: list[tuple[int, int, Host, bytes | None, Address, bool]] = []
        self._entries = 0
        self._addresses = 0

    def add(
        self,
        name: str | None = None,
        *,
        site: int | None = None,
        uplink_bps: float = 100e6,
        joins: Iterable[Host] = (),
        peers: Iterable[Host] = (),
        address: Address | None = None,
        second_address: Address | None = None,
        config: dict[str, Any] | None = None,
        node_type: Callable[[Config, Random, int], Node] = Node,
    ) -> Host:
        """Start a node on a new host. `config` overrules fields of its `Config`."""
        name = name or f"n{len(self.hosts)}"
        address, clock_us = address or self.new_address(), self.rng.randrange(1 << 40)
        addresses = (address, second_address) if second_address else (address,)
        settings: dict[str, Any] = {"name": name, "keys": (KEY,), "addresses": addresses, "uplink_bps": uplink_bps}
        node = node_type(Config(**settings | (config or {})), Random(self.rng.getrandbits(64)), self.now_us + clock_us)
        host = Host(name, len(self.hosts) if site is None else site, address, uplink_bps, node, clock_us)
        self.hosts.append(host)
        host.second_address = second_address
        self._by_address |= dict.fromkeys(addresses, host)
        self.aim(host, joins, peers)
        return host

    def new_address(self) -> Address:
        self._addresses += 1
        return f"10.{self._addresses >> 16}.{self._addresses >> 8 & 255}.{self._addresses & 255}", PORT

    def aim(self, host: Host, joins: Iterable[Host] = (), peers: Iterable[Host] = ()) -> None:
        host.node.set_targets([each.address for each in joins], [each.address for each in peers], self.clock_us(host))
        self.touch(host)

    def clock_us(self, host: Host) -> int:
        return self.now_us + host.clock_us

    def live(self) -> list[Host]:
        return [host for host in self.hosts if host.running]

    def subscribe(self, host: Host, pattern: bytes, queue: bytes = b"") -> None:
        host.node.subscribe(pattern, queue)
        self.touch(host)

    def publish(self, host: Host, event: Event, options: Options | None = None) -> Published:
        published = host.node.publish(event, options or Options(), self.clock_us(host))
        self.touch(host)
        return published

    def kill(self, host: Host) -> None:
        host.running = False

    def leave(self, host: Host) -> None:
        host.node.leave(self.clock_us(host))
        self.touch(host)

    def restart(
        self, host: Host, joins: Iterable[Host] = (), peers: Iterable[Host] = (), *, moved: bool = False
    ) -> Host:
        """Kill the node and start another with its settings, its clock set anew. Returns the host that it is on."""
        self.kill(host)
        config = {name: value for name, value in vars(host.node.context.config).items() if name != "addresses"}
        address = None if moved else host.address
        successor = self.add(
            host.name,
            site=host.site,
            uplink_bps=host.uplink_bps,
            joins=joins,
            peers=peers,
            address=address,
            config=config,
        )
        successor.uplink_queue_us = host.uplink_queue_us
        successor.policer, successor.downlink, successor.processor = host.policer, host.downlink, host.processor
        return successor

    def pause(self, host: Host) -> None:
        if host.socket_buffer is None:
            host.socket_buffer = []

    def resume(self, host: Host) -> None:
        """Timers fire before the socket is read, which is the harder order."""
        waiting, host.socket_buffer = host.socket_buffer or [], None
        self.touch(host)
        for datagram, address in waiting:
            self._schedule(self.now_us, host, datagram, address)

    def move(self, host: Host, address: Address) -> None:
        """Change where the host's datagrams come from without its knowing, as a NAT does."""
        del self._by_address[host.address]
        host.address, self._by_address[address] = address, host

    def unplug(self, host: Host) -> None:
        """Take a host's first address away, and leave it its second."""
        if host.second_address is not None:
            self.move(host, host.second_address)
            host.second_address = None

    def inject(self, host: Host, datagram: bytes, address: Address) -> None:
        self._schedule(self.now_us, host, datagram, address)

    def run(self, seconds: float) -> None:
        end_us = self.now_us + round(seconds * 1e6)
        agenda = self._agenda
        while agenda and agenda[0][0] <= end_us:
            self.now_us, _, host, datagram, address, before_downlink = heapq.heappop(agenda)
            if datagram is None:
                if host.wake_us == self.now_us:
                    host.wake_us = NEVER
                    self._read(host)
                    self.touch(host)
            elif before_downlink and host.downlink:
                if (passed_us := host.downlink.admit(len(datagram) + IP_UDP_BYTES, self.now_us)) is not None:
                    self._schedule(math.ceil(passed_us), host, datagram, address)
            elif host.socket_buffer is not None:
                if len(host.socket_buffer) < SOCKET_DATAGRAMS:
                    host.socket_buffer.append((datagram, address))
            elif host.processor is not None:
                if len(host.unread) < SOCKET_DATAGRAMS:
                    host.unread.append((datagram, address, self.now_us))
                self._wake(host, self.now_us)
            elif host.running:
                host.node.receive(datagram, address, self.now_us + host.clock_us)
                self.touch(host)
        self.now_us = end_us

    def run_until(self, condition: Callable[[], object], limit_s: float = 30, step_s: float = 0.02) -> float:
        """Run until `condition` holds, and give the seconds that took."""
        began_us = self.now_us
        while not condition():
            if self.now_us - began_us >= limit_s * 1e6:
                raise SimulationError(f"the condition does not hold after {limit_s:g} simulated seconds")
            self.run(step_s)
        return (self.now_us - began_us) / 1e6

    def _read(self, host: Host) -> None:
        if host.unread and host.running and host.socket_buffer is None:
            for _ in range(min(READ_DATAGRAMS, len(host.unread))):
                datagram, address, arrived_us = host.unread.popleft()
                host.node.receive(datagram, address, self.clock_us(host), self.now_us - arrived_us)
                if host.processor is not None:
                    host.processor.spend(self.now_us)

    def touch(self, host: Host) -> None:
        """Let a node act on what it was just given."""
        if not host.running or host.socket_buffer is not None:
            return
        node = host.node
        node.advance(self.now_us + host.clock_us)
        if node.outbox:
            for datagram, address in node.outbox:
                self._transmit(host, datagram, address)
            if host.processor is not None:
                node.note_processor_time(round(1000 * host.processor.datagram_us))
            node.outbox.clear()
        if node.notices:
            notices = node.notices[:]
            node.notices.clear()
            for notice in notices:
                if self.on_notice is None:
                    host.notices.append((self.now_us, notice))
                else:
                    self.on_notice(host, notice)
        if node.has_left:
            host.running = False
            return
        wake_us = node.deadline_us - host.clock_us
        self._wake(
            host, self.now_us if host.unread else wake_us if wake_us > self.now_us else self.now_us + WORK_SLICE_US
        )

    def _wake(self, host: Host, wake_us: int) -> None:
        if host.processor is not None:
            wake_us = max(wake_us, math.ceil(host.processor.free_us))
        if wake_us < host.wake_us or host.wake_us < self.now_us:
            host.wake_us = wake_us
            self._schedule(wake_us, host, None, host.address)

    def _transmit(self, host: Host, datagram: bytes, address: Address) -> None:
        if self.tap is not None:
            self.tap(host, datagram, address)
        size = len(datagram) + IP_UDP_BYTES
        made_us = self.now_us if host.processor is None else host.processor.spend(self.now_us)
        if (left_us := host.transmit(size, made_us)) is None:
            return
        if host.behind_nat:
            host.contacted.add(address)
        target = self._by_address.get(address)
        source: Address | None = host.address
        if (":" in address[0]) != (":" in host.address[0]):
            second = host.second_address
            source = second if second and (":" in second[0]) == (":" in address[0]) else None
        if target is None or source is None or (target.behind_nat and source not in target.contacted):
            return
        if (host.site, target.site) in self.cuts or (self.loss and self.rng.random() < self.loss):
            return
        delay_us = 1000 * self.delay_ms(host.site, target.site) if host.site != target.site else 50.0
        if bottleneck := self.bottlenecks.get((host.site, target.site)):
            left_us = bottleneck.admit(size, left_us)
        flaws = self.flaws.get((host.site, target.site))
        extra_us = 0 if flaws is None else flaws.extra_us(size, self.rng)
        if delay_us == math.inf or left_us is None or extra_us is None:
            return
        left_us += extra_us
        for _ in range(2 if self.duplication and self.rng.random() < self.duplication else 1):
            wobble = 1 + self.jitter * (2 * self.rng.random() - 1) if self.jitter else 1
            self._schedule(math.ceil(left_us + delay_us * wobble), target, datagram, source, before_downlink=True)

    def _schedule(
        self, due_us: int, host: Host, datagram: bytes | None, address: Address, *, before_downlink: bool = False
    ) -> None:
        self._entries += 1
        heapq.heappush(self._agenda, (due_us, self._entries, host, datagram, address, before_downlink))
