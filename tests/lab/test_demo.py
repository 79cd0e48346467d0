import json
import signal
import subprocess
import urllib.request
from pathlib import Path

import pytest

from tests.processes import OVERLAYD, environment, until

SITES = 'from,to,rtt\nOslo,"Rome, Italy",40\nOslo,Köln,20\nKöln,"Rome, Italy",24\nKöln,-x,30\n'


def demo(tmp_path, *flags):
    (tmp_path / "tmp").mkdir(exist_ok=True)
    env = environment(TMPDIR=str(tmp_path / "tmp"), OVERLAYD_JOIN="not for the demo's nodes")
    pipe = subprocess.PIPE
    return subprocess.Popen([*OVERLAYD, "demo", *map(str, flags)], env=env, text=True, stdout=pipe, stderr=pipe)


def nodes_of(tmp_path):
    listing = subprocess.run(["ps", "-Awwo", "args"], capture_output=True, text=True, errors="replace", check=True)
    return [line for line in listing.stdout.splitlines() if f"--dir={tmp_path}" in line]


def test_every_algorithm_reaches_every_site_of_a_file(tmp_path):
    (tmp_path / "sites.csv").write_text(SITES)
    process = demo(tmp_path, "--matrix", tmp_path / "sites.csv", "--rounds", 1, "--large-size", "200kB", "--json")
    output, errors = process.communicate()
    assert process.returncode == 0, errors
    assert "sites.csv: list of pairs, 4 nodes, 2 of 6 pairs missing" in errors
    algorithms = json.loads(output)["algorithms"]
    assert list(algorithms) == ["direct", "spt", "msdom-e", "mmdom-e", "auto"]
    assert list(algorithms["direct"]["children"]) == ["Oslo"]
    for result in algorithms.values():
        assert sorted(child for each in result["children"].values() for child in each) == ["-x", "Köln", "Rome Italy"]
        # A busy machine can only add to the furthest site's 25 ms and one copy's 20.
        assert result["measured_max_ms"] > 25 + 20
    large = json.loads(output)["large"]
    direct, one_tree, striped = large["algorithms"].values()
    assert large["floor_max_ms"] == pytest.approx(25 + 80)
    assert (
        large["floor_max_ms"]
        < striped["predicted_max_ms"]
        <= one_tree["predicted_max_ms"]
        < 0.7 * direct["predicted_max_ms"]
    )
    assert all(result["measured_max_ms"] > large["floor_max_ms"] for result in (direct, one_tree, striped))
    assert not nodes_of(tmp_path)
    assert not list((tmp_path / "tmp").iterdir())


def test_it_stays_up_until_ctrl_c(tmp_path):
    with demo(tmp_path, "--nodes", 3, "--rounds", 1, "--large-size", 0, "--stay") as process:
        lines = []
        while not (line := process.stdout.readline()).startswith("Dashboard: "):
            assert line, process.stderr.read()
            lines.append(line)
        try:
            with urllib.request.urlopen(line.split()[1] + "readyz") as answer:
                assert answer.status == 200
            assert len(nodes_of(tmp_path)) == 3
        finally:
            process.send_signal(signal.SIGINT)
        assert (process.communicate()[1], process.returncode) == ("", 130)
    assert all(words in "".join(lines) for words in ("─ tokyo", "direct unicast", "MSDOM", "MMDOM", "400kbit"))
    assert not nodes_of(tmp_path)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
async def test_no_node_outlives_a_demo_that_is_ended_early(tmp_path, number):
    with demo(tmp_path, "--nodes", 3, "--stay") as process:
        try:
            await until(lambda: len(nodes_of(tmp_path)) == 3)
        finally:
            process.send_signal(number)
        assert process.communicate()[1] == ""
    await until(lambda: not nodes_of(tmp_path))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--uplink", "fast"], "is not a rate"),
        (["--nodes", "1"], "is not between 2 and"),
        (["--nodes", "100"], "at most 48 nodes"),
        (["--matrix", Path("absent.csv")], "absent.csv: No such file"),
        (["--latency-unit", "s"], "--matrix"),
    ],
)
def test_a_wrong_flag_gets_one_line(tmp_path, flags, cause):
    process = demo(tmp_path, *flags)
    (line,) = process.communicate()[1].splitlines()
    assert process.returncode
    assert cause in line
