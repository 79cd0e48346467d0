"""Datagrams between numbered hosts in virtual time, and coroutines that wait for their answers."""

from collections.abc import Callable, Coroutine, Generator, Mapping, Sequence
from dataclasses import dataclass
from random import Random
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import msgpack

from overlayd.node.timers import Timer, Timers
from overlayd.wire.datagrams import IP_UDP_BYTES

T = TypeVar("T")

TRIES = 8  # at 10% loss each way, two requests in a million go unanswered
_HEADER_BYTES = IP_UDP_BYTES + 6  # with a kind, a request number and a try number
_MIN_RETRY_US = 500_000


class Network:
    """Every host can reach every other. A seed fixes all that happens. `loss` and `delays_ms` may change at any time.

    With `jitter`, each datagram's delay varies by up to that share either way, which also reorders datagrams.
    """

    def __init__(self, delays_ms: Sequence[Sequence[float]], seed: int, loss: float = 0, jitter: float = 0) -> None:
        self.delays_ms = delays_ms
        self.loss = loss
        self.rng = Random(seed)
        self.now_us = 0
        self.timers = Timers()
        self.sent_bytes = 0
        self.endpoints: dict[int, Endpoint] = {}  # of the hosts that are running
        # Longer than any round trip. It stands for a timeout that an operator has set to suit the network.
        self.retry_us = max(_MIN_RETRY_US, round(2200 * (1 + jitter) * max(map(max, delays_ms))))
        self._jitter = jitter

    def run(self, duration_us: int) -> None:
        end_us = self.now_us + duration_us
        while (due_us := self.timers.next_us()) <= end_us:
            self.now_us = due_us
            self.timers.run(due_us)
        self.now_us = end_us

    def transmit(self, sender: int, receiver: int, body: object, deliver: Callable[["Endpoint"], None]) -> None:
        """What a host tells itself arrives at once, and costs nothing."""
        delay_ms = 0.0
        if sender != receiver:
            self.sent_bytes += _HEADER_BYTES + len(msgpack.packb(body, use_single_float=True))
            if self.rng.random() < self.loss:
                return
            delay_ms = self.delays_ms[sender][receiver] * (1 + self._jitter * (2 * self.rng.random() - 1))

        def arrive() -> None:
            if endpoint := self.endpoints.get(receiver):
                deliver(endpoint)

        Timer(self.timers, "datagram", arrive).at(self.now_us + round(1000 * delay_ms))


class Answer(NamedTuple):
    """A reply, with the one-way delay that its round trip shows."""

    body: Any
    delay_ms: float


class Listener(Protocol):
    """The protocol that runs on a host. A request may arrive more than once, so acting on it twice must do no harm."""

    def on_message(self, sender: int, message: object, reply: Callable[[object], None]) -> None: ...


@dataclass
class _Wait(Generic[T]):
    """What a coroutine is suspended on."""

    result: T
    resume: Callable[[], None] | None = None

    def __await__(self) -> Generator["_Wait[T]", None, T]:
        yield self
        return self.result

    def end(self) -> None:
        resume, self.resume = self.resume, None
        if resume:
            resume()


class Endpoint:
    """One host's socket and clock. Once it is closed, its timers and coroutines never run again."""

    def __init__(self, network: Network, host: int, listener: Listener) -> None:
        self.host = host
        self.rng = Random(network.rng.getrandbits(64))
        self.retry_us = network.retry_us
        self.give_up_us = TRIES * network.retry_us  # the longest that `ask` waits, unless told otherwise
        self._network = network
        self._listener = listener
        network.endpoints[host] = self

    @property
    def now_us(self) -> int:
        return self._network.now_us

    @property
    def is_open(self) -> bool:
        return self.host in self._network.endpoints

    def close(self) -> None:
        self._network.endpoints.pop(self.host, None)

    def timer(self, name: str, action: Callable[[], None]) -> Timer:
        return Timer(self._network.timers, name, lambda: action() if self.is_open else None)

    def spawn(self, coroutine: Coroutine[Any, None, object]) -> None:
        try:
            wait = coroutine.send(None)
        except StopIteration:
            return
        wait.resume = lambda: self.spawn(coroutine)

    async def sleep(self, duration_us: int) -> None:
        wait = _Wait(None)
        self.timer("sleep", wait.end).at(self.now_us + duration_us)
        await wait

    def tell(self, receiver: int, message: object) -> None:
        """Sends once. A reply is discarded."""
        self._send(receiver, message, lambda body: None)

    async def ask(self, requests: Mapping[int, object], tries: int = TRIES, patience: int = 1) -> dict[int, Answer]:
        """Sends each host its request, again after every `patience` retry intervals. Silent hosts are left out."""
        wait: _Wait[dict[int, Answer]] = _Wait({})

        def send(receiver: int) -> None:
            sent_us = self.now_us

            def answered(body: object) -> None:
                if wait.resume:
                    wait.result.setdefault(receiver, Answer(body, (self.now_us - sent_us) / 2000))
                    if len(wait.result) == len(requests):
                        retry.cancel()
                        wait.end()

            self._send(receiver, requests[receiver], answered)

        def try_again() -> None:
            nonlocal tries
            if not tries:
                return wait.end()
            tries -= 1
            for receiver in requests:
                if receiver not in wait.result:
                    send(receiver)
            return retry.at(self.now_us + patience * self.retry_us)

        if not requests:
            return {}
        retry = self.timer("retry", try_again)
        try_again()
        return await wait

    def _send(self, receiver: int, message: object, answered: Callable[[object], None]) -> None:
        def reply(body: object) -> None:
            self._network.transmit(receiver, self.host, body, lambda _: answered(body))

        self._network.transmit(
            self.host, receiver, message, lambda other: other._listener.on_message(self.host, message, reply)
        )
