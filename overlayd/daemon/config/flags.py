"""Gathers settings from flags, OVERLAYD_* variables and the settings file, which count in that order."""

import argparse
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from overlayd.daemon.config.files import SettingsError, read_text
from overlayd.daemon.config.settings import NAMES, SETTINGS, Layer, Settings, merge, read_setting
from overlayd.errors import UsageError
from overlayd.lazy import LazyModule
from overlayd.text import printable, quoted, suggest

if TYPE_CHECKING:
    import tomllib
else:
    tomllib = LazyModule("tomllib")

PREFIX = "OVERLAYD_"
# Besides CONFIG: those of the client commands, and those that Kubernetes makes for a service called overlayd.
_OTHERS_VARIABLES = r"CONFIG|SERVER|SERVER_CA|CLIENT_CERT|(.*_)?(PORT(_.*)?|SERVICE_HOST)"
# tomllib takes time in the square of a dotted key's length, and no setting is nested at all.
_LONG_DOTTED_KEY = r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){128}"""


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE", help="settings file in TOML")
    for setting in SETTINGS.values():
        flag = _flag(setting.name)
        if setting.secret:
            parser.add_argument(f"{flag}-file", metavar="FILE", help=f"holds {setting.help}")
            if setting.name == "token":  # other secrets stay out of the process list
                parser.add_argument(flag, metavar=setting.form, help="the token itself, which `ps` will show")
        elif not setting.form:
            parser.add_argument(flag, action="store_const", const=True, help=setting.help)
        elif setting.many:
            parser.add_argument(flag, action="append", metavar=setting.form, help=f"{setting.help}; repeatable")
        else:
            parser.add_argument(flag, metavar=setting.form, help=setting.help)


def check_flags(arguments: argparse.Namespace) -> None:
    """Raises `UsageError` for a flag whose value is wrong in itself."""
    flags = Layer(vars(arguments), _flag)
    try:
        for setting in SETTINGS.values():
            if flags.values.get(setting.name) is not None:
                read_setting(setting, flags, setting.name)
    except SettingsError as error:
        raise UsageError(str(error)) from None


def load_settings(arguments: argparse.Namespace, environment: Mapping[str, str] = os.environ) -> Settings:
    """Reads every file anew. An empty variable counts as not set."""
    layers = [
        Layer({name: environment.get(_variable(name)) or None for name in NAMES}, _variable),
        Layer({name: getattr(arguments, name, None) for name in NAMES}, _flag),
    ]
    if path := arguments.config or environment.get(_variable("config")):
        layers.insert(0, _read_file(Path(path)))
    return merge(layers)


def stray_variables(environment: Mapping[str, str] = os.environ) -> list[str]:
    """A warning for each variable that looks like a setting and is none."""
    known = [_variable(name) for name in NAMES]
    return [
        f"{variable} is not a setting{suggest(variable.removeprefix(PREFIX), NAMES, _variable)}"
        for variable in environment
        if variable.startswith(PREFIX)
        and variable not in known
        and not re.fullmatch(_OTHERS_VARIABLES, variable.removeprefix(PREFIX))
    ]


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _variable(name: str) -> str:
    return PREFIX + name.upper()


def _read_file(path: Path) -> Layer:
    shown, text = printable(str(path)), read_text(path, "--config")
    if dotted := re.search(_LONG_DOTTED_KEY, text):
        line = text.count("\n", 0, dotted.start()) + 1
        raise SettingsError(f"{shown}: line {line} has a name of more than 128 parts between dots")
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise SettingsError(f"{shown} is not valid TOML: {printable(str(error))}") from None
    values: dict[str, object] = {}
    for key, value in table.items():
        name = key.lower().replace("-", "_")
        if name in values:
            raise SettingsError(f"{shown}: {quoted(key)} is given twice")
        values[name] = value
    return Layer(values, lambda name: f"{shown}: {printable(name)}", path.parent)
