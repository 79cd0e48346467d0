"""A wrong command line exits with 2, and any other failure with 1. Either way one line names the cause."""

import os
import subprocess
from pathlib import Path

import pytest

from overlayd.cli import main
from tests.processes import OVERLAYD, environment

PROBLEM = """{"source": "a", "receivers": ["b"], "nodes": {"a": {"send_ms": 1}, "b": {"send_ms": 1}},
"links": [["a", "b", 5]]}"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("problem.json").write_text(PROBLEM)
    Path("sites.csv").write_text("a,b,25\na,c,61\nb,c,40\n")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("pub", "needs a SUBJECT"),
        ("pub s x --raw", "give no DATA"),
        ("pub s.* x", "not a subject"),
        ("pub s x --deadline 5", "such as 50ms"),
        ("pub s x --delay-bound 0", "more than zero"),
        ("pub s x --priority high", "invalid choice"),
        ("pub s x --paths 3", "invalid choice"),
        ("request s x --algorithm mmdon-e", "did you mean mmdom"),
        ("trace --objective fastest", "invalid choice"),
        ("status --server-ca=", "name is empty"),
        ("sub a..b", "not a subject or pattern"),
        ("run --uplink 10", '--uplink: "10" is not a rate'),
        ("tree problem.json --alpha 0.5", "--alpha is for find-tree, not auto"),
        ("tree problem.json --unordered", "--unordered is for mlrs and exact, not auto"),
        ("tree problem.json --algorithm find-tree --alpha 2", "between 0 and 1"),
        ("evaluate --size 1kB --runs 2", "--size is for a forecast and --runs for studies"),
        ("evaluate sites.csv --to b --relay b", "neither publish nor receive"),
        ("evaluate sites.csv --matrix sites.csv", "give one latency file"),
        ("evaluate --latency-unit ms", "there is none"),
        ("simulate --latency-unit ms", "there is none"),
        ("demo --nodes 49", "at most 48"),
        ("testbed loss 5% --one-way --dir none", "needs the node that sends"),
        ("testbed cut a a --dir none", "two different nodes"),
    ],
)
def test_a_wrong_command_line_exits_with_2(capsys, words, cause):
    with pytest.raises(SystemExit) as ending:
        raise SystemExit(main(words.split()))
    output, errors = capsys.readouterr()
    assert (ending.value.code, output) == (2, "")
    assert cause in errors.splitlines()[-1]


@pytest.mark.parametrize(
    ("words", "file", "result"),
    [("tree -", "problem.json", "b  6.0 ms"), ("evaluate - --uplink 1Mbit --source a", "sites.csv", "to 3 of 3 nodes")],
)
def test_a_dash_is_standard_input(capsys, words, file, result):
    usual, (reading, writing) = os.dup(0), os.pipe()
    os.write(writing, Path(file).read_bytes())
    os.close(writing)
    os.dup2(reading, 0)
    try:
        assert main(words.split()) == 0
    finally:
        os.dup2(usual, 0)
        os.close(usual)
        os.close(reading)
    assert result in capsys.readouterr().out


@pytest.mark.parametrize("words", ["keygen", "--help", "tree problem.json"])
def test_a_full_disk_is_one_line(words):
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([*OVERLAYD, *words.split()], stdout=full, stderr=subprocess.PIPE, env=environment())
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1] == b"overlayd: cannot write the output: No space left on device"


@pytest.mark.parametrize("key", ["a" + ".a" * 100_000, "a" + ' . "b"' * 100_000], ids=["bare", "quoted"])
def test_a_settings_file_with_an_endless_key_is_refused(capsys, key):
    Path("node.toml").write_text(f"\n{key} = 1\n")
    assert main(["run", "--config", "node.toml"]) == 1
    assert "line 2 has a name of more than 128 parts" in capsys.readouterr().err
