"""`overlayd schema`: the JSON Schema of a kind of file that overlayd reads."""

import argparse
from collections.abc import Callable
from typing import Any

from overlayd.cli._printing import print_json
from overlayd.daemon.config.publish_policy import CHOICES
from overlayd.daemon.config.settings import SETTINGS, Setting
from overlayd.lab.emulation.files import FaultsFile, NetworkFile, TestbedFile
from overlayd.lab.problem_file import ProblemFile
from overlayd.node.api import PRIORITIES

DIALECT = "https://json-schema.org/draft/2020-12/schema"

_Schema = dict[str, Any]

# A setting's parser reads the text of whatever value the file has, so 3 and "3" are the same to it.
_SINGLE = {"type": ["string", "number", "boolean"]}
_SEVERAL = {"type": ["array", "string", "number"], "items": _SINGLE}
_RULE_VALUES: dict[str, _Schema] = {
    "to": _SEVERAL,
    "objective": {"enum": ["min-sum", "min-max"]},
    "encoding": {"enum": ["list", "bloom"]},
    "delivery": {"enum": ["reliable", "best-effort"]},
    "priority": {"enum": list(PRIORITIES)},
    "paths": {"enum": [1, 2, "1", "2"]},
}


def _settings() -> _Schema:
    """Made from the daemon's own table of settings, which does without pydantic so that a node starts quickly."""
    properties: _Schema = {}
    for setting in SETTINGS.values():
        properties[setting.name] = _setting(setting)
        if setting.secret:
            properties[f"{setting.name}_file"] = {"type": "string", "description": f"FILE: holds {setting.help}"}
    rule = {"subject": {"type": "string", "description": 'a pattern such as "prices.>"'}} | {
        name.replace("-", "_"): _RULE_VALUES.get(name, _SINGLE) | {"description": f"as Overlay-{name.title()}"}
        for name in CHOICES
    }
    properties["rules"] = {
        "description": "how to send the events of some subjects",
        "type": "array",
        "items": _table(rule) | {"required": ["subject"]},
    }
    return {"title": "Settings", "description": "The TOML file of `overlayd run --config`."} | _table(properties)


def _setting(setting: Setting) -> _Schema:
    values = _SEVERAL if setting.many or setting.name == "key" else _SINGLE
    return values | {"description": f"{setting.form or 'true|false'}: {setting.help}"}


def _table(properties: _Schema) -> _Schema:
    return {"type": "object", "properties": properties, "additionalProperties": False}


_KINDS: dict[str, Callable[[], _Schema]] = {
    "problem": ProblemFile.model_json_schema,
    "settings": _settings,
    "testbed": TestbedFile.model_json_schema,
    "testbed-network": NetworkFile.model_json_schema,
    "testbed-faults": FaultsFile.model_json_schema,
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", choices=_KINDS, metavar="KIND", help=", ".join(_KINDS))


def run(arguments: argparse.Namespace) -> int:
    print_json({"$schema": DIALECT} | _KINDS[arguments.kind]())
    return 0
