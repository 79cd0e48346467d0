"""The emulated network, as files in a folder that all its nodes read.

Faults are ordered by rewriting a file. So no port takes orders, and a plain `overlayd run` has no code that could.
"""

import contextlib
import fcntl
import json
import os
import tempfile
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from overlayd.daemon.config.keys import new_key
from overlayd.errors import OverlaydError
from overlayd.lab.latency import LatencyTable
from overlayd.lazy import LazyModule
from overlayd.text import printable
from overlayd.wire.names import MAX_NAME_BYTES

if TYPE_CHECKING:
    from overlayd.lab.emulation import files
else:
    files = LazyModule("overlayd.lab.emulation.files")

MAX_SITES = 256
ORDERS_WITHIN_NS = 20_000_000  # a node in use looks at the faults this often


class EmulationError(OverlaydError):
    """An emulated network or one of its nodes could not be set up, found or changed."""


@dataclass(frozen=True)
class Network:
    names: list[str]
    one_way_ms: list[list[float]]
    uplink_bps: list[float]
    description: str

    @classmethod
    def of(cls, table: LatencyTable, *uplinks_bps: float) -> "Network":
        """`table` must be complete. Nodes for which it has no uplink take those given here in turn."""
        uplinks = [table.uplink_bps.get(name, usual) for name, usual in zip(table.names, cycle(uplinks_bps))]
        return cls(_node_names(table.names), table.one_way_ms, uplinks, table.description)

    def site(self, name: str) -> int:
        if name not in self.names:
            more = ", ..." if len(self.names) > 16 else ""
            raise EmulationError(f"there is no node {name!r}, only {', '.join(self.names[:16])}{more}")
        return self.names.index(name)


def _node_names(labels: list[str]) -> list[str]:
    """A table may call a site anything, but a node's name has a limited length and no comma."""
    names: list[str] = []
    for label in labels:
        plain = " ".join(label.replace(",", " ").split())
        name = stem = plain.encode()[: MAX_NAME_BYTES - 4].decode(errors="ignore").strip() or "node"
        number = 1
        while name in names:
            number += 1
            name = f"{stem}-{number}"
        names.append(name)
    return names


@dataclass(frozen=True)
class Fault:
    """Holds between `a` and `b`, where None is every node. Of two faults of one kind the later one counts."""

    kind: Literal["cut", "loss", "delay", "uplink", "heal"]
    a: str | None = None
    b: str | None = None
    one_way: bool = False  # only from a to b
    value: float = 0.0  # the share lost, the added ms, or the real uplink in bits a second

    def covers(self, sender: str | None, receiver: str | None) -> bool:
        ends = [(sender, receiver)] if self.one_way else [(sender, receiver), (receiver, sender)]
        return any(self.a in (None, a) and self.b in (None, b) for a, b in ends)

    def replaces(self, other: "Fault") -> bool:
        both_ways = other.one_way or self.covers(other.b, other.a)
        return self.kind in ("heal", other.kind) and self.covers(other.a, other.b) and both_ways


def in_force(faults: list[Fault], sender: str, receiver: str | None) -> dict[str, float]:
    """The value of each kind of fault on one direction of a link, or without `receiver` on all of a node's sending."""
    values: dict[str, float] = {}
    for fault in faults:
        if fault.covers(sender, receiver):
            values = {} if fault.kind == "heal" else values | {fault.kind: fault.value}
    return values


class Folder:
    def __init__(self, path: Path, *, checked: bool = True) -> None:
        """Commands check every file that they read. Nodes trust them, and so start sooner, without pydantic."""
        self.path = path.absolute()
        self._checked = checked
        self.key_file = self.path / "key"
        self.network_file = self.path / "network.json"
        self.faults_file = self.path / "faults.json"

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Makes the folder if need be, and keeps other writers out."""
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            descriptor = os.open(self.path, os.O_RDONLY)
        except OSError as error:
            raise EmulationError(f"cannot use the folder {self.path}: {error.strerror}") from error
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)

    def create(self, network: Network) -> None:
        """With a key of its own, so that it never joins another mesh that happens to get one of its old ports."""
        self.write(self.key_file, new_key())
        self.write(self.faults_file, "[]")
        self.write(self.network_file, json.dumps(asdict(network)))

    def network(self) -> Network:
        with self.reading(self.network_file) as content:
            return Network(**content)

    def faults(self) -> list[Fault]:
        with self.reading(self.faults_file) as content:
            return [Fault(**fault) for fault in content]

    def order(self, fault: Fault) -> None:
        network = self.network()
        for name in (fault.a, fault.b):
            if name is not None:
                network.site(name)
        with self.locked():
            faults = [*(other for other in self.faults() if not fault.replaces(other)), fault]
            # A heal stays on record only as an exception to a wider fault before it.
            needed = [
                each for at, each in enumerate(faults) if each.kind != "heal" or _mends(each, faults[:at], network)
            ]
            self.write(self.faults_file, json.dumps([asdict(each) for each in needed]))

    def write(self, file: Path, text: str) -> None:
        """A reader sees the old text or the new, never a part."""
        try:
            with tempfile.NamedTemporaryFile("w", encoding="utf-8", dir=self.path, delete=False) as draft:
                draft.write(text + "\n")
            Path(draft.name).replace(file)
        except OSError as error:
            raise EmulationError(f"cannot write {file}: {error.strerror}") from error

    @contextlib.contextmanager
    def reading(self, file: Path) -> Iterator[Any]:
        try:
            content = json.loads(file.read_bytes())
            if self._checked:
                files.check(file, content)
            yield content
        except FileNotFoundError as error:
            raise EmulationError(f"no testbed is up in {self.path}; `overlayd testbed up` starts one") from error
        except OSError as error:
            raise EmulationError(f"cannot read {file}: {error.strerror}") from error
        except (ValueError, TypeError, RecursionError) as error:
            raise EmulationError(printable(f"{file} is damaged: {error}")) from error


def _mends(heal: Fault, earlier: list[Fault], network: Network) -> bool:
    links = [(a, b) for a in network.names for b in network.names if a != b and heal.covers(a, b)]
    return any(in_force(earlier, a, b) for a, b in links)
