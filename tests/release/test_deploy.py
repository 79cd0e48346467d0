import argparse
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from overlayd.daemon.config.flags import add_flags, load_settings, stray_variables
from overlayd.daemon.config.settings import Settings
from overlayd.daemon.shutdown import GOODBYE_US, WRITE_OUTPUT_US
from tests.processes import KEY
from tests.release.tools import ROOT, require, run

DEPLOY = ROOT / "deploy"


def settings_from(*flags, **variables):
    parser = argparse.ArgumentParser()
    add_flags(parser)
    return load_settings(parser.parse_args(flags), variables)


def tool(name):
    path = shutil.which(name, path=Path(sys.executable).parent) or shutil.which(name)
    require(path, name)
    return path


def test_the_sample_settings_hold_with_every_line_switched_on(tmp_path):
    sample = (DEPLOY / "overlayd.toml").read_text()
    (tmp_path / "overlayd.toml").write_text(re.sub(r"(?m)^#(?=[a-z\[])", "", sample))
    (tmp_path / "key").write_text(KEY)
    (tmp_path / "token").write_text("secret")
    settings = settings_from("--config", str(tmp_path / "overlayd.toml"))
    assert (settings.name, settings.token, len(settings.rules)) == ("frankfurt", "secret", 1)
    sizes = "max_event_bytes", "retention_bytes", "max_pending_bytes", "read_ahead_bytes", "socket_buffer_bytes"
    for limit in (*sizes, "retention_us", "drain_us"):
        assert getattr(settings, limit) == getattr(Settings(), limit)


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("deploy/systemd/overlayd.service", "TimeoutStopSec="),
        ("deploy/kubernetes/overlayd.yaml", "terminationGracePeriodSeconds: "),
        ("docker-compose.yml", "stop_grace_period: "),
        ("docs/operations.md", "--stop-timeout "),
    ],
)
def test_every_recipe_allows_the_longest_stop(file, name):
    allowed_s = int(re.search(rf"{name}(\d+)", (ROOT / file).read_text())[1])
    assert allowed_s * 1e6 > Settings.lame_duck_us + Settings.drain_us + GOODBYE_US + WRITE_OUTPUT_US


def test_the_daemon_set_configures_a_node_with_the_ports_that_it_declares(tmp_path):
    daemon_set, mesh_service, _ = yaml.safe_load_all((DEPLOY / "kubernetes/overlayd.yaml").read_text())
    (container,) = daemon_set["spec"]["template"]["spec"]["containers"]
    for name in yaml.safe_load((DEPLOY / "kubernetes/secret.example.yaml").read_text())["stringData"]:
        (tmp_path / name).write_text(KEY)
    mount = container["volumeMounts"][0]["mountPath"]
    variables = {each["name"]: each.get("value", "a").replace(mount, str(tmp_path)) for each in container["env"]}
    assert stray_variables(variables) == []
    settings = settings_from(**variables)
    assert settings.joins == ((mesh_service["metadata"]["name"], settings.mesh_endpoint.port),)
    bound = {"mesh": settings.mesh_endpoint.port, "clients": settings.clients.port, "http": settings.http.port}
    assert {port["name"]: port["containerPort"] for port in container["ports"]} == bound


@pytest.mark.usefixtures("wanted")
def test_the_manifests_fit_their_schemas():
    manifests = sorted((DEPLOY / "kubernetes").iterdir())
    assert run(tool("kubernetes-validate"), "--strict", *manifests).count(" passed ") == 4


@pytest.mark.usefixtures("wanted")
def test_the_compose_file_fits_the_specification_of_version_2():
    assert "ok" in run(tool("check-jsonschema"), "--builtin-schema", "vendor.compose-spec", "docker-compose.yml")


@pytest.mark.usefixtures("wanted")
def test_systemd_accepts_the_unit_and_finds_it_confined():
    analyze, unit = tool("systemd-analyze"), DEPLOY / "systemd/overlayd.service"
    verdict = subprocess.run([analyze, "verify", unit], capture_output=True, text=True)
    assert verdict.returncode == 0
    assert "overlayd" not in verdict.stderr  # it only warns of a key that it does not know
    run(analyze, "security", "--offline=true", "--threshold=20", unit)
