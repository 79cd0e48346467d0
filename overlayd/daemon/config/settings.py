"""Every setting of a node, once: its flag, variable and key in the file all follow from the table here."""

# ruff: noqa: RUF009  (`_setting` makes a dataclass field)
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

from overlayd.daemon.config.files import SettingsError, read_text
from overlayd.daemon.config.keys import parse_keys
from overlayd.daemon.config.publish_policy import CHOICES, Rule, choose, one_of
from overlayd.daemon.endpoints import Endpoint, parse_endpoint
from overlayd.daemon.logs import Level
from overlayd.daemon.units import parse_count, parse_duration, parse_number, parse_rate, parse_size, within
from overlayd.node.api import Config, Options
from overlayd.text import quoted, suggest
from overlayd.wire.names import MAX_NAME_BYTES, is_node_name
from overlayd.wire.subjects import is_pattern

MESH_PORT = 7464
CLIENT_PORT = 4222
HTTP_PORT = 8222
LEAF_PORT = 7422


class Setting(NamedTuple):
    """How one setting is named, parsed and explained."""

    name: str  # in the file; --name-with-dashes as a flag, and OVERLAYD_NAME as a variable
    form: str
    parse: Callable[[str], Any]
    help: str
    many: bool = False  # a list in the file, a repeated flag, or separated by commas
    secret: bool = False  # may come from a file instead, named by <name>_file


class Layer(NamedTuple):
    """Values by setting name from one source, and how to name one of them in an error."""

    values: Mapping[str, object]
    describe: Callable[[str], str]
    folder: Path = Path()  # of relative paths


def _name(text: str) -> str:
    if not is_node_name(text):
        raise ValueError(f"{quoted(text)} must be 1 to {MAX_NAME_BYTES} bytes, with no comma or invisible character")
    return text


def _target(text: str) -> Endpoint:
    endpoint = parse_endpoint(text, MESH_PORT)
    if endpoint.is_wildcard or not endpoint.port:
        raise ValueError(f"{quoted(text)} is not an address that can be dialled")
    return endpoint


def _numeric_target(text: str) -> Endpoint:
    if not (endpoint := _target(text)).is_numeric:
        raise ValueError(f"{quoted(text)} must be an IP address, not a name")
    return endpoint


def _port_or_off(default_port: int) -> Callable[[str], Endpoint | None]:
    return lambda text: None if text.strip().lower() in ("off", "false") else parse_endpoint(text, default_port)


def _boolean(text: str) -> bool:
    return one_of("true", "false", "yes", "no", "on", "off", "1", "0")(text) in ("true", "yes", "on", "1")


def _secret(text: str) -> str:
    if not text.strip() or not text.strip().isprintable():
        raise ValueError("must be one line of text")
    return text.strip()


def _setting(default: Any, name: str, form: str, parse: Callable[[str], Any], help: str, **traits: bool) -> Any:
    setting = Setting(name, form, parse, help, **traits)
    return field(default=default, repr=not setting.secret, metadata={"setting": setting})


# fmt: off
@dataclass(frozen=True)
class Settings:
    """The checked settings of a node."""

    name: str | None = _setting(
        None, "name", "NAME", _name, "this node's name, unique in the mesh (default: the host's name)")
    listen: Endpoint | None = _setting(
        None, "listen", "HOST:PORT", lambda text: parse_endpoint(text, MESH_PORT),
        "UDP address for other nodes (default: port 7464 of every address, or of 127.0.0.1 without a key)")
    joins: tuple[Endpoint, ...] = _setting(
        (), "join", "HOST:PORT", _target, "a seed node, through which this one finds the mesh", many=True)
    peers: tuple[Endpoint, ...] = _setting(
        (), "peer", "HOST:PORT", _target, "a node to keep a link to", many=True)
    keys: tuple[bytes, ...] = _setting(
        (), "key", "KEY", parse_keys, "the mesh key, or two while changing it", secret=True)
    uplink_bps: float | None = _setting(
        None, "uplink", "RATE", within(parse_rate, "10kbit", "10000Gbit"),
        "how fast this host can send, such as 10Mbit (default: estimated)")
    clients: Endpoint | None = _setting(
        Endpoint("127.0.0.1", CLIENT_PORT), "clients", "HOST:PORT|off", _port_or_off(CLIENT_PORT),
        "address for applications (default: 127.0.0.1:4222)")
    http: Endpoint | None = _setting(
        Endpoint("127.0.0.1", HTTP_PORT), "http", "HOST:PORT|off", _port_or_off(HTTP_PORT),
        "address for HTTP (default: 127.0.0.1:8222)")
    leafnodes: Endpoint | None = _setting(
        None, "leafnodes", "HOST:PORT|off", _port_or_off(LEAF_PORT),
        "address for nats-servers that attach as leaf nodes, such as 127.0.0.1:7422 (default: off)")
    advertised: tuple[Endpoint, ...] = _setting(
        (), "advertise", "IP:PORT", _numeric_target, "where others should dial, if not at --listen", many=True)
    choose_links: bool | None = _setting(
        None, "choose_links", "true|false", _boolean, "pick links itself (default: true, unless only --peer is given)")
    max_fanout: int | None = _setting(
        None, "max_fanout", "COUNT", within(parse_count, "0", "999999999"),
        "most copies to relay of another node's event; 0 refuses to relay")
    price: float = _setting(
        0.0, "price", "NUMBER", parse_number, "cost of each copy that this node relays (default: 0)")
    max_event_bytes: int = _setting(
        Config.max_event_bytes, "max_event", "SIZE", within(parse_size, "1KiB", "16MiB"),
        "largest event, with its headers (default: 1MiB)")
    retention_us: int = _setting(
        Config.retention_us, "retention", "TIME", within(parse_duration, "1s", "1h"),
        "how long to keep an event for a node that lacks it (default: 30s)")
    retention_bytes: int = _setting(
        Config.retention_bytes, "retention_size", "SIZE", within(parse_size, "64KiB", "64GiB"),
        "memory for such events (default: 64MiB)")
    alone_after_us: int = _setting(
        Config.alone_after_us, "alone_after", "TIME", within(parse_duration, "0s", "1h"),
        "how long to wait for a running mesh before starting a new one (default: 1.5s)")
    socket_buffer_bytes: int = _setting(
        4 << 20, "socket_buffer", "SIZE", within(parse_size, "64KiB", "512MiB"),
        "kernel buffer of the UDP socket, each way (default: 4MiB)")
    token: str | None = _setting(
        None, "token", "TOKEN", _secret, "the token that clients and HTTP requests must give", secret=True)
    user: str | None = _setting(
        None, "user", "NAME", _secret, "the user name that clients may give instead, with the password")
    password: str | None = _setting(
        None, "password", "PASSWORD", _secret, "the password of --user", secret=True)
    tls_cert: Path | None = _setting(
        None, "tls_cert", "FILE", Path, "certificate chain in PEM; clients must then use TLS")
    tls_key: Path | None = _setting(
        None, "tls_key", "FILE", Path, "its private key, unless the same file holds it")
    tls_ca: Path | None = _setting(
        None, "tls_ca", "FILE", Path, "admit only clients with a certificate signed by one of these")
    tls_first: bool = _setting(
        False, "tls_first", "", _boolean, "start TLS before the greeting, as nats-server's handshake_first does")
    max_connections: int = _setting(
        10_000, "max_connections", "COUNT", within(parse_count, "1", "1000000"), "most clients (default: 10000)")
    max_subscriptions: int = _setting(
        100_000, "max_subscriptions", "COUNT", within(parse_count, "1", "10000000"),
        "most subscriptions of one client (default: 100000)")
    max_pending_bytes: int = _setting(
        64 << 20, "max_pending", "SIZE", within(parse_size, "64KiB", "64GiB"),
        "most that may wait for one slow client (default: 64MiB)")
    read_ahead_bytes: int = _setting(
        32 << 20, "read_ahead", "SIZE", within(parse_size, "64KiB", "64GiB"),
        "most that may wait of one client's publishes before its writes block (default: 32MiB)")
    ping_interval_us: int = _setting(
        120_000_000, "ping_interval", "TIME", within(parse_duration, "10ms", "24h"),
        "how often to ask a silent client whether it lives (default: 2m)")
    lame_duck_us: int = _setting(
        1_000_000, "lame_duck", "TIME", within(parse_duration, "0s", "1h"),
        "how long clients are still served after SIGTERM (default: 1s)")
    drain_us: int = _setting(
        Config.drain_us, "drain_timeout", "TIME", within(parse_duration, "0s", "1h"),
        "how long after that to go on sending their events, while there is progress (default: 25s)")
    log_level: Level = _setting(
        "info", "log_level", "LEVEL", one_of("debug", "info", "warning", "error"),
        "debug, info (default), warning or error")
    log_format: str = _setting(
        "text", "log_format", "text|json", one_of("text", "json"), "how to write the log (default: text)")
    print_addresses: bool = _setting(
        False, "print_addresses", "", _boolean, "once the ports are bound, print them as one line of JSON")
    rules: tuple[Rule, ...] = ()

    @property
    def mesh_endpoint(self) -> Endpoint:
        return self.listen or Endpoint("" if self.keys else "127.0.0.1", MESH_PORT)
# fmt: on


SETTINGS: dict[str, Setting] = {each.name: each.metadata["setting"] for each in fields(Settings) if each.metadata}
NAMES = [
    *(setting.name for setting in SETTINGS.values()),
    *(f"{setting.name}_file" for setting in SETTINGS.values() if setting.secret),
]


def make_settings(**values: object) -> Settings:
    """Takes the settings file's keys and values as arguments."""
    return merge([Layer(values, str)])


def merge(layers: Sequence[Layer]) -> Settings:
    """Later layers beat earlier ones."""
    chosen: dict[str, Any] = {}
    for layer in layers:
        for name in layer.values:
            if name not in NAMES and name != "rules":
                raise SettingsError(f"{layer.describe(name)}: no such setting{suggest(name, [*NAMES, 'rules'])}")
        if layer.values.get("rules") is not None:
            chosen["rules"] = _read_rules(layer)
    for attribute, setting in SETTINGS.items():
        names = [setting.name, f"{setting.name}_file"]
        for layer in reversed(layers):
            given = [name for name in names if layer.values.get(name) is not None]
            if len(given) > 1:
                raise SettingsError(f"{layer.describe(given[0])}: give either this or {given[1]}, not both")
            if given:
                chosen[attribute] = read_setting(setting, layer, given[0])
                break
    settings = Settings(**chosen)
    _check(settings)
    return settings


def read_setting(setting: Setting, layer: Layer, name: str) -> object:
    value, where = layer.values[name], layer.describe(name)
    try:
        text = _as_text(value, many=setting.many or name == "key")
        if name != setting.name:
            text = read_text(layer.folder / text, where)
            where = f"{where} {quoted(str(value), 200)}"
        if setting.many:
            return tuple(setting.parse(word) for word in text.replace(",", " ").split())
        return layer.folder / text if setting.parse is Path else setting.parse(text)
    except ValueError as error:
        raise SettingsError(f"{where}: {error}") from None


def _as_text(value: object, many: bool = False) -> str:
    if many and isinstance(value, list | tuple):
        return ",".join(map(_as_text, value))
    if not isinstance(value, str | int | float | Path):
        raise ValueError(f"must be a single text or number, not a {type(value).__name__}")
    return str(value)


def _read_rules(layer: Layer) -> tuple[Rule, ...]:
    tables = layer.values["rules"]
    if not isinstance(tables, list | tuple) or not all(isinstance(table, Mapping) for table in tables):
        raise SettingsError(f"{layer.describe('rules')}: each rule must be a table headed [[rules]]")
    rules = []
    for number, table in enumerate(tables, 1):
        try:
            rules.append(_read_rule(table))
        except ValueError as error:
            raise SettingsError(f"{layer.describe('rules')}, number {number}: {error}") from None
    return tuple(rules)


def _read_rule(table: Mapping[str, object]) -> Rule:
    pattern, options = b"", Options()
    for key, value in table.items():
        name = key.lower().replace("_", "-")
        if name != "subject" and name not in CHOICES:
            raise ValueError(f"a rule has no {quoted(key)}{suggest(name, ['subject', *CHOICES]).replace('-', '_')}")
        try:
            if name == "subject":
                pattern = _as_text(value).encode()
            else:
                options = choose(options, name, _as_text(value, many=name == "to"))
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from None
    if not is_pattern(pattern):
        raise ValueError(f'subject: {quoted(pattern)} is not a pattern such as "prices.>"')
    if options.reliable and options.deadline_us is not None:
        raise ValueError('a deadline needs delivery = "best-effort"')
    return Rule(pattern, options)


def _check(settings: Settings) -> None:
    if not settings.keys:
        # What a name in --join or --peer stands for is checked when it is looked up.
        targets = [target for target in (*settings.joins, *settings.peers) if target.is_numeric]
        for endpoint in (settings.mesh_endpoint, *targets):
            if not endpoint.is_loopback:
                raise SettingsError(
                    f"{endpoint} is beyond loopback, which needs a mesh key: "
                    "make one with `overlayd keygen`, and give it in OVERLAYD_KEY or --key-file (key_file in a file)"
                )
    if (settings.user is None) != (settings.password is None):
        raise SettingsError("a user and a password must be given together")
    ports = [
        ("clients", settings.clients, settings.user),
        ("leafnodes", settings.leafnodes, settings.user),
        ("http", settings.http, None),
    ]
    for name, port, guarded in ports:
        if port is not None and not port.is_loopback and not settings.token and not guarded:
            needed = "OVERLAYD_TOKEN or --token-file (token_file in a file)"
            raise SettingsError(f"--{name} {port} is beyond loopback, which needs {needed}")
    if settings.tls_cert is None and (settings.tls_key or settings.tls_ca or settings.tls_first):
        raise SettingsError("--tls-key, --tls-ca and --tls-first need --tls-cert")
    if settings.retention_bytes < settings.max_event_bytes:
        raise SettingsError("--retention-size must be at least --max-event")
