"""Random faults against a mesh that picks its own links: safety is checked throughout, and convergence afterwards."""

from collections import Counter
from collections.abc import Callable, Iterator
from random import Random

from overlayd.lab import audit
from overlayd.lab.geography import world
from overlayd.lab.simulator import KEY, Host, SimulationError, Simulator
from overlayd.node.api import Address, Delivery, Event, Notice
from overlayd.node.peering.peer_selection import link_budget
from overlayd.wire.datagrams import MAX_DATAGRAM_BYTES

FAULTS_PER_TRIAL = 14
SPARE_SITES = 3
HEALING_S = 90
SUBJECT = b"campaign"


class Trial:
    """One seed. Hosts are named after their sites; the first two are everyone's ways in, and plain relays."""

    def __init__(self, seed: int, nodes: int | None = None) -> None:
        self.rng = rng = Random(seed)
        count = nodes or rng.randint(4, 14)
        self.sites = range(count + SPARE_SITES)
        self.base_ms = world(len(self.sites), seed).one_way_ms
        self.factors: dict[tuple[int, int], float] = {}
        self.simulator = Simulator(self._delay_ms, seed)
        self.simulator.tap, self.simulator.on_notice = self._check_datagram, self._check_notice
        self.hosts: dict[int, Host] = {}
        self.keys = KEY, rng.randbytes(len(KEY))
        self.sources: list[Host] = []  # of each event, by its number
        self.newest: dict[tuple[Host, Host], int] = {}
        self.totals: Counter[str] = Counter()
        for site in range(count):
            self._start(site)
        self._aim_all()

    def run(self) -> Counter[str]:
        """Raises `SimulationError` at the first thing that is wrong."""
        faults: list[Callable[[Host], None]] = [
            *(self._weather, self._cut, self._one_way, self._split, self._slow_link, self._new_port),
            *(self.simulator.pause, self.simulator.kill, self._leave, self._restart, self._join, self._add_key),
            *(self._mend, self._mend),
        ]
        self.simulator.run(self.rng.uniform(0, 5))  # so that some faults strike a mesh that is still forming
        for _ in range(FAULTS_PER_TRIAL):
            self.rng.choice(faults)(self.rng.choice(list(self.hosts.values())))
            self.totals["faults"] += 1
            for _ in range(3):
                self._publish(self.rng.choice(list(self.hosts.values())))
                self.simulator.run(self.rng.expovariate(2.5))
                self._require(audit.unsafe_paths(self.simulator.live(), self.simulator.hosts))
        self._heal()
        return self.totals

    def _heal(self) -> None:
        simulator = self.simulator
        self._mend(self.hosts[0])
        for host in self.hosts[0], self.hosts[1]:
            if not host.running or host.node.departure.begun:
                self._restart(host)
        self._await(self._disorder)
        live, first = simulator.live(), len(self.sources)
        self._publish(source := self.rng.choice(live))
        others = [host for host in live if host is not source]
        self._await(
            lambda: (f"{h.name} lacks the last event" for h in others if self.newest.get((source, h), -1) < first)
        )

    def _disorder(self) -> Iterator[str]:
        live = self.simulator.live()
        if not audit.is_whole(live):
            yield "the mesh is not whole"
        for host in live:
            for other in live:
                member = host.node.members.by_id.get(other.node.context.id)
                if (
                    member is None
                    or member.advertisement != other.node.members.own.advertisement
                    or not member.interests
                ):
                    yield f"{host.name} has an old record of {other.name}"
            if len(host.node.links.routed()) > link_budget(len(live)):
                yield f"{host.name} has {len(host.node.links.routed())} links"
        yield from audit.wrong_paths(live)

    def _await(self, faults: Callable[[], Iterator[str]]) -> None:
        for _ in range(2 * HEALING_S):
            if not any(faults()):
                return
            self.simulator.run(0.5)
        self._require(faults())

    def _require(self, faults: Iterator[str]) -> None:
        for fault in faults:
            raise SimulationError(f"at {self.simulator.now_us / 1e6:.1f} s, {fault}")

    # Traffic

    def _publish(self, host: Host) -> None:
        if host.running and host.socket_buffer is None and host.node.ready:
            self.sources.append(host)
            self.simulator.publish(host, Event(SUBJECT, b"%d" % (len(self.sources) - 1)))

    def _check_notice(self, host: Host, notice: Notice) -> None:
        if isinstance(notice, Delivery):
            for event in notice.events:
                number = int(event.data)
                if number <= self.newest.get((self.sources[number], host), -1):
                    raise SimulationError(f"{host.name} got event {number} twice or out of order")
                self.newest[self.sources[number], host] = number
                self.totals["deliveries"] += 1

    def _check_datagram(self, host: Host, datagram: bytes, address: Address) -> None:
        if len(datagram) > MAX_DATAGRAM_BYTES or host.node.context.drops["malformed"]:
            raise SimulationError(f"{host.name} sent an oversized datagram, or was sent a malformed one")

    # Faults

    def _delay_ms(self, a: int, b: int) -> float:
        return self.base_ms[a][b] * self.factors.get((min(a, b), max(a, b)), 1)

    def _start(self, site: int, address: Address | None = None) -> None:
        config = {"max_fanout": 0} if site % 7 == 4 else {}
        uplink_bps = self.rng.choice([2e6, 10e6, 100e6])
        host = self.simulator.add(f"n{site}", site=site, uplink_bps=uplink_bps, address=address, config=config)
        host.behind_nat = site % 5 == 3
        self.hosts[site] = host
        self.simulator.subscribe(host, SUBJECT)

    def _aim_all(self) -> None:
        """As if the ways in were names, which follow them to new addresses."""
        for host in self.simulator.live():
            self.simulator.aim(host, joins=[self.hosts[0], self.hosts[1]])

    def _neighbour_of(self, host: Host) -> int:
        names = [link.name for link in host.node.links.routed()] or ["n0"]
        return int(self.rng.choice(names)[1:])

    def _weather(self, _: Host) -> None:
        simulator, choice = self.simulator, self.rng.choice
        simulator.loss, simulator.jitter = choice([0, 0.02, 0.1, 0.3]), choice([0, 0.2, 0.5])
        simulator.duplication = choice([0, 0.1])

    def _cut(self, host: Host) -> None:
        other = self._neighbour_of(host)
        self.simulator.cuts |= {(host.site, other), (other, host.site)}

    def _one_way(self, host: Host) -> None:
        self.simulator.cuts.add((host.site, self._neighbour_of(host)))

    def _split(self, _: Host) -> None:
        side = self.rng.sample(self.sites, self.rng.randint(1, len(self.sites) // 2))
        self.simulator.cuts |= {(a, b) for a in self.sites for b in self.sites if (a in side) != (b in side)}

    def _slow_link(self, host: Host) -> None:
        other = self._neighbour_of(host)
        self.factors[min(host.site, other), max(host.site, other)] = self.rng.choice([0.3, 3])

    def _new_port(self, host: Host) -> None:
        if host.running and host.behind_nat:
            self.simulator.move(host, (host.address[0], host.address[1] + 1))

    def _leave(self, host: Host) -> None:
        if host.socket_buffer is None:
            self.simulator.leave(host)

    def _restart(self, host: Host) -> None:
        self.simulator.kill(host)
        self._start(host.site, self.rng.choice([host.address, None]))
        self._aim_all()

    def _join(self, _: Host) -> None:
        if len(self.hosts) < len(self.sites):
            self._start(len(self.hosts))
            self._aim_all()

    def _add_key(self, host: Host) -> None:
        host.node.set_keys(self.keys, self.simulator.clock_us(host))
        self.simulator.touch(host)

    def _mend(self, _: Host) -> None:
        simulator = self.simulator
        simulator.cuts.clear()
        simulator.loss = simulator.jitter = simulator.duplication = 0
        for host in self.hosts.values():
            simulator.resume(host)
