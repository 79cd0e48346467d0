"""`overlayd simulate`."""

import json

import pytest

from overlayd.cli import main
from overlayd.lab.geography import world


def write_matrix(path, seed, count=6, factor=2):
    path.write_text("\n".join(" ".join(f"{factor * ms:.3f}" for ms in row) for row in world(count, seed).one_way_ms))
    return str(path)


def test_delays_move_from_file_to_file_and_a_seed_repeats_the_run(tmp_path, capsys):
    words = ["simulate", "--json", "--matrix", write_matrix(tmp_path / "a", 1), write_matrix(tmp_path / "b", 2, 6, 4)]
    assert main(words) == 0
    output = capsys.readouterr().out
    phases = json.loads(output)["phases"]
    assert [phase["name"] for phase in phases] == ["form", "idle", "one death", "one join", "churn", "delays 2, churn"]
    assert [phase["nodes"] for phase in phases] == [6, 6, 5, 6, 6, 6]
    assert phases[-1]["full_mesh_ms"] > 1.5 * phases[0]["full_mesh_ms"]
    assert phases[-1]["stretch"] == pytest.approx(1, abs=0.005)
    assert main(words) == 0 and capsys.readouterr().out == output


def test_the_table_has_a_row_for_each_phase(capsys):
    assert main(["simulate", "--nodes", "3", "--churn", "0", "--jitter", "20%"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()[-3:]] == ["phase", "form", "idle"]


def test_a_mesh_that_never_forms_is_a_failure(capsys):
    assert main(["simulate", "--nodes", "2", "--loss", "99.9%"]) == 1
    assert "never reached" in capsys.readouterr().err


def test_a_file_that_lacks_a_node_is_named(tmp_path, capsys):
    assert main(["simulate", "--matrix", write_matrix(tmp_path / "a", 1), write_matrix(tmp_path / "few", 1, 4)]) == 1
    assert "few: the latency table has no node" in capsys.readouterr().err


def test_a_campaign_counts_its_trials_and_takes_no_conditions(capsys):
    assert main(["simulate", "--campaign", "1", "--nodes", "3", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["failures"] == []
    assert main(["simulate", "--campaign", "1", "--loss", "1%"]) == 2
    assert "takes no --loss" in capsys.readouterr().err
