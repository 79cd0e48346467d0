"""The measuring end: one NATS client on every host, all in this process, and so with one clock."""

import os
import selectors
import socket
import struct
import time
from collections.abc import Callable

from wanlab import Lab

STAMP = struct.Struct("!Id")  # begins each payload: the event's number, and when it was published
UNTIMED = 0xFFFF_FFFF  # the number of events that are only counted
SUBJECT = "race"


class Clients:
    """One subscriber and publisher on every host. `delays[number][host]` is in seconds."""

    def __init__(self, lab: Lab) -> None:
        self.selector = selectors.DefaultSelector()
        self.sockets = [self._connect(lab, host) for host in lab.hosts]
        self.delays: list[dict[int, float]] = []
        self.sources: list[int] = []
        self.received_bytes = [0] * len(self.sockets)  # of payloads
        self.duplicates = 0
        self.out_of_order = 0
        self._newest: dict[tuple[int, int], int] = {}

    def _connect(self, lab: Lab, host: int) -> socket.socket:
        deadline = time.monotonic() + 60
        while (client := lab.socket(host)).connect_ex(("127.0.0.1", 4222)):
            client.close()
            if time.monotonic() > deadline:
                raise SystemExit(f"no server on host {host}: see {lab.folder}/{host}.log")
            time.sleep(0.2)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.sendall(b'CONNECT {"verbose":false,"echo":false,"headers":true,"protocol":1}\r\n')
        client.sendall(f"SUB {SUBJECT} 1\r\n".encode())
        self.selector.register(client, selectors.EVENT_READ, (host, bytearray()))
        return client

    def subscribe(self, host: int, subject: str) -> None:
        self.sockets[host].sendall(f"SUB {subject} {subject}\r\n".encode())

    def publish(self, host: int, size: int, subject: str = SUBJECT, header: str = "") -> int:
        """Gives the event's number. A `header` is a line such as "Overlay-Priority: bulk"."""
        number = len(self.delays)
        self.delays.append({})
        self.sources.append(host)
        filler = os.urandom(size - STAMP.size)
        if header:
            headers = f"NATS/1.0\r\n{header}\r\n\r\n".encode()
            head = f"HPUB {subject} {len(headers)} {len(headers) + size}\r\n".encode() + headers
        else:
            head = f"PUB {subject} {size}\r\n".encode()
        self.sockets[host].sendall(b"".join([head, STAMP.pack(number, time.monotonic()), filler, b"\r\n"]))
        return number

    def publish_and_wait(self, host: int, size: int, patience_s: float) -> int:
        number = self.publish(host, size)
        self.listen(patience_s, lambda: self.complete(number))
        return number

    def complete(self, number: int) -> bool:
        return len(self.delays[number]) == len(self.sockets) - 1

    def listen(self, seconds: float, until: Callable[[], bool] = lambda: False) -> None:
        deadline = time.monotonic() + seconds
        while not until() and (left := deadline - time.monotonic()) > 0:
            for key, _ in self.selector.select(left):
                host, held = key.data
                try:
                    data = self.sockets[host].recv(1 << 20)
                except ConnectionError:
                    data = b""
                if not data:
                    self.selector.unregister(key.fileobj)
                held += data
                self._parse(host, held)

    def _parse(self, host: int, held: bytearray) -> None:
        while (end := held.find(b"\r\n")) >= 0:
            verb, *fields = held[:end].split() or [b""]
            body = 0
            if verb in (b"MSG", b"HMSG"):
                body, header_bytes = int(fields[-1]) + 2, int(fields[-2]) if verb == b"HMSG" else 0
                if len(held) < end + 2 + body:
                    return
                self.received_bytes[host] += body - 2 - header_bytes
                self._record(host, *STAMP.unpack_from(held, end + 2 + header_bytes))
            elif verb == b"PING":
                self.sockets[host].sendall(b"PONG\r\n")
            elif verb == b"-ERR":
                raise SystemExit(f"the server on host {host} says {held[:end].decode(errors='replace')}")
            del held[: end + 2 + body]

    def _record(self, host: int, number: int, sent: float) -> None:
        if number == UNTIMED:
            return
        if host in self.delays[number]:
            self.duplicates += 1
            return
        self.delays[number][host] = time.monotonic() - sent
        pair = (self.sources[number], host)
        self.out_of_order += number < self._newest.get(pair, -1)
        self._newest[pair] = max(number, self._newest.get(pair, -1))
