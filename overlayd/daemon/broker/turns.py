"""How the broker and the ports have the node run."""

from typing import Protocol


class Turns(Protocol):
    """Runs the node. In a turn it acts on all that it has been given, and then the clients' output is written."""

    def turn(self) -> None:
        """Takes a turn at once. Not for callers that may be inside one."""

    def turn_soon(self) -> None:
        """Asks for a turn."""
