"""What the files in a testbed's folder may hold."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, RootModel, model_validator

from overlayd.lab.validation import Document, validate

_Amount = Annotated[float, Field(ge=0)]


class NetworkFile(Document):
    """network.json: the sites of a testbed, and the delays between them."""

    names: list[str] = Field(min_length=1)
    """The name of the node at each site."""
    one_way_ms: list[list[_Amount]]
    """A row for each site, with its delay to every site."""
    uplink_bps: list[Annotated[float, Field(ge=1)]]
    """For each site, how many bits it can send in a second."""
    description: str
    """Where the delays came from."""

    @model_validator(mode="after")
    def _covers_every_site(self) -> Self:
        count = len(self.names)
        if len(set(self.names)) < count:
            raise ValueError("two sites have the same name")
        if {len(self.uplink_bps), len(self.one_way_ms), *map(len, self.one_way_ms)} != {count}:
            raise ValueError(f"{count} names need {count} uplinks, and {count} rows of {count} delays")
        return self


class FaultEntry(Document):
    """A fault between two nodes."""

    kind: Literal["cut", "loss", "delay", "uplink", "heal"]
    a: str | None = None
    """A node's name, or null for every node."""
    b: str | None = None
    """A node's name, or null for every node."""
    one_way: bool = False
    """Whether it holds only for what a sends to b."""
    value: _Amount = 0.0
    """The share that is lost, the ms that are added, or the real uplink in bits a second."""

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        if self.kind == "loss" and self.value > 1:
            raise ValueError(f"a loss is a share from 0 to 1, not {self.value:g}")
        if self.kind == "uplink" and not self.value:
            raise ValueError("an uplink needs a value above 0")
        return self


class FaultsFile(RootModel[list[FaultEntry]]):
    """faults.json: the faults in force on a testbed. Of two of one kind, the later counts."""


class TestbedFile(Document):
    """testbed.json: how the nodes of a testbed are started."""

    image: str | None
    """The Docker image, or null if the nodes are processes."""
    token: str | None
    """What the containers' client and HTTP ports ask for."""
    node_flags: list[str]
    """Further flags of `overlayd run`, for every node."""


class _ProcessId(RootModel[Annotated[int, Field(strict=True, ge=1)]]):
    """To `kill`, 0 and less mean whole groups of processes."""


_MODELS: dict[str, type[BaseModel]] = {
    "network.json": NetworkFile,
    "faults.json": FaultsFile,
    "testbed.json": TestbedFile,
}


def check(file: Path, content: Any) -> None:
    """Raises `DocumentError` if the content is not what a file of that name holds."""
    validate(_ProcessId if file.suffix == ".pid" else _MODELS[file.name], content)
