"""What the commands that talk to a running node have in common."""

import argparse
import asyncio
import os
import ssl
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TypeVar

from overlayd.client.mesh import Mesh, connect
from overlayd.client.session import DEFAULT_ADDRESS
from overlayd.daemon.config.files import read_text
from overlayd.errors import OverlaydError
from overlayd.text import quoted

Result = TypeVar("Result")


def add_connection_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "connection", "Each flag is also a variable, such as OVERLAYD_SERVER; a user's password is OVERLAYD_PASSWORD."
    )
    group.add_argument(
        "-s", "--server", metavar="HOST:PORT", help=f"the node's client port (default: {DEFAULT_ADDRESS})"
    )
    group.add_argument("--token", help="the node's token")
    group.add_argument("--token-file", metavar="FILE", help="holds the token")
    group.add_argument("--user", metavar="NAME")
    group.add_argument("--password-file", metavar="FILE")
    group.add_argument("--server-ca", type=_path, metavar="FILE", help="use TLS, and trust these certificates")
    group.add_argument(
        "--client-cert", type=_path, metavar="FILE", help="a certificate and its key in PEM, if the node asks"
    )
    group.add_argument(
        "--tls-first", action="store_const", const="true", help="use TLS, and start it without waiting for a greeting"
    )


def _path(text: str) -> str:
    if not text:  # such as a shell variable that is not set, which must not turn TLS off
        raise argparse.ArgumentTypeError("the file's name is empty")
    return text


def talk(arguments: argparse.Namespace, conversation: Callable[[Mesh], Awaitable[Result]]) -> Result:
    async def converse() -> Result:
        user = _given(arguments, "user")
        async with connect(
            (_given(arguments, "server") or DEFAULT_ADDRESS).split(","),
            token=_secret(arguments, "token"),
            user=user,
            password=_secret(arguments, "password") if user else None,
            tls=_tls_context(arguments),
            tls_first=(_given(arguments, "tls_first") or "").lower() in ("true", "yes", "on", "1") or None,
        ) as mesh:
            return await conversation(mesh)

    return asyncio.run(converse())


def _given(arguments: argparse.Namespace, name: str) -> str | None:
    return getattr(arguments, name, None) or os.environ.get(f"OVERLAYD_{name.upper()}") or None


def _secret(arguments: argparse.Namespace, name: str) -> str | None:
    if flag := getattr(arguments, name, None):
        return str(flag)
    if path := getattr(arguments, f"{name}_file") or (
        not _given(arguments, name) and _given(arguments, f"{name}_file")
    ):
        return read_text(Path(path), f"--{name}-file").strip()
    return _given(arguments, name)


def _tls_context(arguments: argparse.Namespace) -> ssl.SSLContext | None:
    authority, certificate = _given(arguments, "server_ca"), _given(arguments, "client_cert")
    if not authority and not certificate:
        return None
    path = authority
    try:
        context = ssl.create_default_context(cafile=authority)
        if path := certificate:
            context.load_cert_chain(path, password="")
    except OSError as error:
        cause = "not all there in unencrypted PEM" if isinstance(error, ssl.SSLError) else error.strerror
        raise OverlaydError(f"{quoted(str(path), 200)}: {cause}") from None
    return context
