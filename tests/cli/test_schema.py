import json
import tomllib
from pathlib import Path

import jsonschema
import pytest

from overlayd.cli import main
from overlayd.daemon.config.settings import NAMES, make_settings

STORED = Path(__file__).parents[1] / "promises/format-1"


@pytest.fixture
def schema(capsys):
    def printed(kind):
        assert main(["schema", kind]) == 0
        content = json.loads(capsys.readouterr().out)
        checker = jsonschema.validators.validator_for(content, default=None)
        checker.check_schema(content)
        return checker(content)

    return printed


@pytest.mark.parametrize(
    ("kind", "file", "mistake"),
    [
        ("problem", "problem.json", {"links": [["a", "b", -1]]}),
        ("problem", "problem.json", {"nodes": {"a": {"send_ms": 1, "max_fanout": -1}}}),
        ("settings", "settings.toml", {"uplnik": "10Mbit"}),
        ("settings", "settings.toml", {"rules": [{"subject": "a", "priority": "high"}]}),
        ("testbed", "testbed/testbed.json", {"node_flags": "--retention=10s"}),
        ("testbed-network", "testbed/network.json", {"uplink_bps": [0, 0]}),
        ("testbed-faults", "testbed/faults.json", [{"kind": "flood"}]),
    ],
)
def test_a_schema_takes_a_stored_file_and_refuses_a_mistake(schema, kind, file, mistake):
    content = (tomllib if file.endswith(".toml") else json).loads((STORED / file).read_text())
    checker = schema(kind)
    checker.validate(content)
    assert not checker.is_valid(content | mistake if isinstance(mistake, dict) else mistake)


def test_the_schema_of_the_settings_offers_what_a_node_takes(schema):
    properties = schema("settings").schema["properties"]
    assert set(properties) == {*NAMES, "rules"}
    for key, values in properties["rules"]["items"]["properties"].items():
        for value in values.get("enum", ()):
            assert make_settings(rules=[{"subject": "a", key: value}]).rules
