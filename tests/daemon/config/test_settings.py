import argparse
import base64
import re
from pathlib import Path

import pytest

from overlayd.daemon.config.files import SettingsError
from overlayd.daemon.config.flags import add_flags, load_settings, stray_variables
from overlayd.daemon.config.publish_policy import Rule
from overlayd.daemon.config.settings import SETTINGS, make_settings
from overlayd.daemon.endpoints import Endpoint, parse_endpoint
from overlayd.daemon.units import parse_duration, parse_rate, parse_size, show_rate
from overlayd.node.api import Options
from tests.processes import KEY

OTHER_KEY = base64.b64encode(b"o" * 32).decode()


def load(*words, **variables):
    parser = argparse.ArgumentParser()
    add_flags(parser)
    return load_settings(parser.parse_args([*map(str, words)]), variables)


def test_flags_beat_variables_which_beat_the_file(tmp_path):
    file = tmp_path / "node.toml"
    file.write_text('name = "file"\nuplink = "1Mbit"\nmax-fanout = 3\njoin = ["a", "b:1"]\nhttp = false')
    settings = load("--name", "flag", OVERLAYD_NAME="x", OVERLAYD_UPLINK="2Mbit", OVERLAYD_CONFIG=str(file))
    assert (settings.name, settings.uplink_bps, settings.max_fanout, settings.http) == ("flag", 2e6, 3, None)
    assert settings.joins == (("a", 7464), ("b", 1))
    assert load("--config", file, OVERLAYD_JOIN="c, d", OVERLAYD_NAME="").joins == (("c", 7464), ("d", 7464))


def test_a_key_opens_the_mesh_beyond_loopback():
    assert load().mesh_endpoint == ("127.0.0.1", 7464)
    assert load(OVERLAYD_KEY=KEY).mesh_endpoint.is_wildcard


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_read_the_same_however_they_were_saved(tmp_path, encoding, newline):
    (tmp_path / "keys").write_text(f"# new\n{KEY}\n\n {OTHER_KEY} # old\n", encoding, newline=newline)
    (tmp_path / "node.toml").write_text('name = "São Paulo"\nkey_file = "keys"\n', encoding, newline=newline)
    settings = load("--config", tmp_path / "node.toml")
    assert (settings.name, settings.keys) == ("São Paulo", (base64.b64decode(KEY), b"o" * 32))


def test_a_key_file_flag_beats_a_key_variable(tmp_path):
    (tmp_path / "key").write_text(OTHER_KEY)
    assert load("--key-file", tmp_path / "key", OVERLAYD_KEY=KEY).keys == (b"o" * 32,)


def test_rules_are_read_in_order():
    rules = [{"subject": "a.*", "to": ["x", "y"], "delay_bound": "80ms"}, {"subject": ">", "delivery": "best-effort"}]
    assert make_settings(rules=rules).rules == (
        Rule(b"a.*", Options(to=frozenset("xy"), delay_bound_us=80_000)),
        Rule(b">", Options(reliable=False)),
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'uplnk = "1Mbit"', "uplnk: no such setting; did you mean uplink?"),
        (b"uplink = 10", 'uplink: "10" is not a rate such as 10Mbit'),
        (b'name = ["a"]', "name: must be a single text or number"),
        (b'name = "a,b"', "no comma"),
        (b'name = "\\u001b[2J"', r'"\x1b[2J"'),
        (b'\nname = "S\xe3o"', "line 2 is not UTF-8"),
        (b"\nname = paris", "not valid TOML: Invalid value (at line 2"),
        (b'max_event = "17MiB"', "not between 1KiB and 16MiB"),
        (b'max_event = "1MiB"\nmax-event = "2MiB"', "given twice"),
        (b'join = "0.0.0.0"', "not an address that can be dialled"),
        (b'listen = "0.0.0.0"', "needs a mesh key"),
        (b'join = "192.0.2.1"', "needs a mesh key"),
        (b'clients = ":4222"', "needs OVERLAYD_TOKEN"),
        (b'http = "0.0.0.0"\nuser = "u"\npassword = "p"', "needs OVERLAYD_TOKEN"),
        (b'user = "u"', "together"),
        (b'token = " "', "one line of text"),
        (b'token = "t"\ntoken_file = "f"', "not both"),
        (b'key_file = "absent"', "No such file"),
        (b'key = "c2hvcnQ="', "32 bytes in base64"),
        (b'key = "%b="' % (b"A" * 43), "no secret"),
        (b'key = "%b"' % ",".join([KEY] * 3).encode(), "at most 2 keys"),
        (b'tls_key = "k"', "need --tls-cert"),
        (b'[rules]\nsubject = "a"', "[[rules]]"),
        (b'[[rules]]\nsubject = "a..b"', "number 1: subject:"),
        (b'[[rules]]\nsubject = "a"\nobjectve = "min-max"', "did you mean objective?"),
        (b'[[rules]]\nsubject = "a"\ndeadline = "5ms"', "best-effort"),
    ],
)
def test_a_wrong_file_gets_one_line_that_names_the_cause(tmp_path, content, message):
    (tmp_path / "node.toml").write_bytes(content)
    with pytest.raises(SettingsError, match=re.escape(message)) as caught:
        load("--config", tmp_path / "node.toml")
    assert str(caught.value).isprintable()


def test_errors_name_the_source_and_never_show_a_secret():
    with pytest.raises(SettingsError, match=r"^--max-fanout: "):
        load("--max-fanout", "many")
    with pytest.raises(SettingsError, match=r"^OVERLAYD_KEY: ") as caught:
        load(OVERLAYD_KEY=KEY[:20] + "!" + KEY[21:])
    assert KEY[:20] not in str(caught.value)
    assert "hunter2" not in repr(load(OVERLAYD_TOKEN="hunter2"))


def test_a_mistyped_variable_is_pointed_out_but_those_of_kubernetes_are_not():
    variables = ["OVERLAYD_UPLNK", "OVERLAYD_KEY", "OVERLAYD_SERVICE_HOST", "OVERLAYD_HTTP_PORT_8222_TCP", "HOME"]
    assert stray_variables(dict.fromkeys(variables, "x")) == [
        "OVERLAYD_UPLNK is not a setting; did you mean OVERLAYD_UPLINK?"
    ]


@pytest.mark.parametrize(
    ("parse", "right", "wrong"),
    [
        (
            parse_rate,
            {"10Mbit": 1e7, "1.5 Gbit/s": 1.5e9, "10mbps": 1e7, "10MBit": 1e7, "2MB/s": 16e6, "1e+03kbit": 1e6},
            ["10", "10M", "10MB", "10MBPS", "0Mbit", "-1Mbit", "1,5Mbit", "nanMbit", "1e999bit", ""],
        ),
        (parse_size, {"0": 0, "1000": 1000, "16kB": 16_000, "1.5 MiB": 3 << 19}, ["1.5", "1Mb", "1Mbit", "-1", "x"]),
        (parse_duration, {"0": 0, "50ms": 50_000, "1.5s": 1_500_000, "2m": 120_000_000}, ["5", "ms", "1e14h", "5M"]),
        (
            lambda text: parse_endpoint(text, 7),
            {
                "Host.example:1": ("host.example", 1),
                "host": ("host", 7),
                "[0::1]:2": ("::1", 2),
                "::1": ("::1", 7),
                ":3": ("", 3),
                "[::ffff:127.0.0.1]:4": ("127.0.0.1", 4),
            },
            ["", "4222", "host:", "host:65536", "127.0.0.300:1", "a b:1", "udp://host:1", "a..b"],
        ),
    ],
)
def test_quantities_and_addresses(parse, right, wrong):
    assert {text: parse(text) for text in right} == right
    for text in wrong:
        with pytest.raises(ValueError, match="such as"):
            parse(text)


def test_what_is_shown_can_be_read_again():
    assert [show_rate(bps) for bps in (999_999, 12_345_678)] == ["1Mbit", "12.3Mbit"]
    assert parse_endpoint(str(Endpoint("::1", 5)), 7) == ("::1", 5)


def test_the_manual_lists_every_setting():
    manual = (Path(__file__).parents[3] / "docs/settings.md").read_text()
    assert [setting.name for setting in SETTINGS.values() if f"`{setting.name}`" not in manual] == []
