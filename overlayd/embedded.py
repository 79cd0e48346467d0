"""A node inside the application's own event loop."""

import re
import secrets

from overlayd.client.mesh import Mesh, connect
from overlayd.client.opening import Opening
from overlayd.daemon.config.files import SettingsError
from overlayd.daemon.config.settings import make_settings
from overlayd.daemon.server import Daemon


def embed(**settings: object) -> Opening[Mesh]:
    """Runs a node in this loop and connects to it. Closing the connection makes the node leave the mesh.

    The arguments are the settings file's keys, such as `name="paris", join=["host:7464"], key_file="mesh.key"`.
    Unless `clients` or `http` is given, nothing else on the machine can use the node.
    """

    async def open_mesh() -> Mesh:
        return await connect_to(await start_daemon(settings))

    return Opening(open_mesh)


async def start_daemon(settings: dict[str, object]) -> Daemon:
    defaults: dict[str, object] = {"clients": "127.0.0.1:0", "http": "off", "lame_duck": "0s"}
    if settings.keys().isdisjoint({"clients", "http", "token", "token_file", "user"}):
        defaults["token"] = secrets.token_urlsafe()
    checked = make_settings(**defaults | settings)
    if checked.clients is None or checked.tls_cert is not None:
        raise SettingsError("an embedded node needs a client port without TLS, since that is how it is reached")
    daemon = Daemon(checked)
    await daemon.start()
    return daemon


async def connect_to(daemon: Daemon) -> Mesh:
    """The daemon stops when the connection is closed."""
    settings, address = daemon.settings, str(daemon.addresses["clients"])
    address = re.sub(r"^(0\.0\.0\.0|\[::\]):", "127.0.0.1:", address)
    try:
        mesh = await connect(address, token=settings.token, user=settings.user, password=settings.password)
    except BaseException:
        daemon.close()
        raise
    mesh._after_close = daemon.stop
    return mesh
