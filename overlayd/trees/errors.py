from collections.abc import Iterator
from contextlib import contextmanager

from overlayd.errors import OverlaydError


class TreeError(OverlaydError):
    """The problem is malformed, or has no tree of the kind asked for.

    Where one node is the cause, `node` is its number and the message calls it `node <number>`.
    """

    def __init__(self, message: str, node: int | None = None) -> None:
        super().__init__(message)
        self.node = node

    def named(self, name: str) -> str:
        """The message, with this name in place of the node's number."""
        return str(self).replace(f"node {self.node}", name, 1)


@contextmanager
def needing_lab_extra(what: str) -> Iterator[None]:
    """Surrounds imports that a plain installation lacks."""
    try:
        yield
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        if package not in ("joblib", "matplotlib", "scipy"):
            raise
        raise TreeError(f"{what} needs {package}: install overlayd with its lab extra, as 'overlayd[lab]'") from error
