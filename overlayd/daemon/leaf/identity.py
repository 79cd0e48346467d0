"""Who a leaf says that it is in its CONNECT, and the kinds of leaf that cannot be served safely."""

import hashlib
import re
from collections.abc import Mapping
from typing import NamedTuple

from overlayd.text import printable

MAX_NAME_LETTERS = 256
# An older server sends a queue group's message from the hub over its routes too, where plain subscribers get it again.
FIRST_SAFE_IN_A_CLUSTER = (2, 10, 2)

_CLUSTER, _SINGLE = b"c", b"s"


class Identity(NamedTuple):
    """A nats-server. One without a `server_name` goes by an id that changes when it restarts."""

    name: str
    cluster: str  # empty for a server that stands alone
    version: str
    takes_headers: bool

    @property
    def origin(self) -> bytes:
        """The same for all servers of a cluster."""
        return _CLUSTER + _digest(self.cluster) if self.cluster else _SINGLE + _digest(self.name)

    @property
    def token(self) -> bytes:
        """The same for all connections of a server."""
        return _digest(self.cluster, self.name)


def is_cluster(origin: bytes) -> bool:
    return origin.startswith(_CLUSTER)


def identify(connect: Mapping[str, object]) -> Identity:
    """Raises ValueError with the reason for a refusal."""

    def text(key: str) -> str:
        value = connect.get(key)
        return printable(value) if isinstance(value, str) else ""

    if any(len(text(key)) > MAX_NAME_LETTERS for key in ("name", "server_id", "cluster", "version")):
        raise ValueError(f"the names of a server and its cluster may have at most {MAX_NAME_LETTERS} letters")
    name = text("name") or text("server_id")
    if connect.get("lang") or connect.get("gateway") or not name:
        raise ValueError("this port is for leaf nodes; clients connect to overlayd's client port")
    if connect.get("is_hub"):
        raise ValueError("a remote with hub: true passes messages on to its routes, so they would come twice")
    if text("remote_account") == "$SYS":
        raise ValueError("the system account stays at its site; attach an account of applications")
    # A server without a cluster gives its own name as the cluster's.
    cluster = "" if text("cluster") == name else text("cluster")
    release = re.match(r"(\d+)\.(\d+)\.(\d+)", text("version"))
    if cluster and release and tuple(map(int, release.groups())) < FIRST_SAFE_IN_A_CLUSTER:
        needed = ".".join(map(str, FIRST_SAFE_IN_A_CLUSTER))
        raise ValueError(
            f"a cluster of nats-server {release[0]} delivers some messages twice; it needs {needed} or later"
        )
    return Identity(name, cluster, text("version"), bool(connect.get("headers")))


def _digest(*names: str) -> bytes:
    """A short stand-in for names that may hold any character, fit to be a token of a subject."""
    return hashlib.blake2b(ascii(names).encode(), digest_size=8).hexdigest().encode()
