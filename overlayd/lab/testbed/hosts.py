"""What the testbed asks of whatever runs its nodes."""

from typing import Protocol

STOP_S = 40  # for a node to drain and take its leave


class Hosts(Protocol):
    """Nodes are known by the number of their site."""

    token: str | None  # of the nodes' client and HTTP ports

    def prepare(self) -> None: ...

    def start(self, site: int, way_in: list[int]) -> None:
        """Has the node join through these others, which were started before. It need not be up on return."""

    def addresses(self, site: int) -> dict[str, str] | None:
        """As this machine reaches the ports, once they are bound."""

    def running(self) -> set[int]: ...

    def log(self, site: int) -> str: ...

    def stop(self, site: int, *, gently: bool) -> None:
        """Returns once the node is gone."""

    def remove_all(self) -> None: ...
