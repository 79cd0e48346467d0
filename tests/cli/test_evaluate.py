import csv
import json
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

from overlayd.cli import main
from overlayd.cli.evaluate import CLAIMS, PROTOCOL_STUDIES, SWEEPS
from overlayd.lab.evaluation import omni_protocol, plots
from overlayd.lab.evaluation.study import LAST, MEAN
from overlayd.node.planning.fragments import shape_of

SITES = """site,=a$1$,b,c,hub,uplink (Mbit/s)
=a$1$,0,20,40,2,1
b,20,0,40,20,1
c,40,40,0,40,1
hub,2,20,40,0,1000
"""


@pytest.fixture
def evaluate(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sites.csv").write_text(SITES)

    def run(*words):
        return main(["evaluate", *words]), *capsys.readouterr()

    return run


def figures(out):
    return {study["study"]: study["figures"] for study in json.loads(out)["studies"]}


def test_a_forecast_gives_the_delays_worked_out_by_hand(evaluate, tmp_path):
    _, out, errors = evaluate("sites.csv", "--source", "=a$1$", "--relay", "hub", "--size", "1kB", "--json")
    last = figures(out)["forecast"][LAST]
    tcp_ms, ours_ms = 8 * 1052 / 1000, 8 * shape_of(1000).wire_bytes / 1000
    assert "4 nodes" in errors
    assert last["direct"] == pytest.approx([20 + tcp_ms])
    assert figures(out)["forecast"][MEAN]["overlayd"] == pytest.approx([15 + 1.5 * ours_ms])
    assert figures(out)["forecast"][MEAN]["with hub"] == pytest.approx([16 + ours_ms * 1.0015])
    assert not (tmp_path / "evaluation").exists()


def test_a_large_event_is_forecast_in_stripes_beside_one_tree(evaluate):
    flags = "--nodes", "10", "--source", "frankfurt", "--uplink", "100Mbit", "--size", "1MB", "--json"
    last = figures(evaluate(*flags)[1])["forecast"][LAST]
    assert 80 < last["overlayd"][0] < 0.9 * last["one tree"][0] < 0.5 * last["direct"][0]


def test_a_table_with_uplinks_is_a_forecast_and_its_names_stay_text(evaluate, tmp_path):
    code, out, _ = evaluate("sites.csv", "--out", "made/here")
    assert code == 0
    assert "- overlayd: " in out
    with (tmp_path / "made/here/forecast.csv").open(encoding="utf-8-sig") as file:
        assert {row["source"] for row in csv.DictReader(file)} == {"'=a$1$", "b", "c", "hub"}
    assert "=a$1$" in {element.text for element in ElementTree.parse(tmp_path / "made/here/forecast.svg").iter()}


def test_commas_separate_names_unless_a_name_has_them(evaluate, tmp_path):
    (tmp_path / "sites.csv").write_text(SITES.replace("hub", '"c,b"'))

    def forecast(*flags):
        return figures(evaluate("sites.csv", "--source", "=a$1$", "--json", *flags)[1])["forecast"][MEAN]

    assert forecast("--to", "b, c") == forecast("--to", "b", "--to", "c") != forecast("--to", "c,b")


def test_the_sweeps_share_their_base_setting_and_each_varies_its_own(evaluate, tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "write_plot", lambda results, path: None)  # drawn once, below
    code, out, errors = evaluate("--nodes", "12", "--runs", "1", "--json")
    paths = {name: found[MEAN]["spt"] for name, found in figures(out).items()}
    assert code == 0
    assert "send: run 1 of 5" in errors
    assert {path.stem for path in (tmp_path / "evaluation").iterdir()} == set(paths) == set(SWEEPS)
    assert len({paths[name][at] for name, at in zip(SWEEPS, (-1, 1, -1, 2, 0, 0), strict=True)}) == 1
    assert all(len(set(row)) > 2 for row in paths.values())
    assert paths["send"] == sorted(paths["send"])


def test_no_algorithm_beats_an_optimum_in_the_other_studies(evaluate, monkeypatch):
    monkeypatch.setattr(plots, "write_plot", lambda results, path: None)
    found = figures(evaluate("--nodes", "5", "--runs", "1", "--json", *(f"--study={name}" for name in CLAIMS))[1])
    assert list(found) == list(CLAIMS)
    for name, figure, optimum in [("omni", MEAN, "omni-ip"), ("optimum", MEAN, "exact"), ("optimum", LAST, "exact")]:
        for row in found[name][figure].values():
            assert np.all(np.array(row) >= np.array(found[name][figure][optimum]) - 1e-6)


def test_several_processes_give_the_results_of_one(evaluate, monkeypatch):
    monkeypatch.setattr(plots, "write_plot", lambda results, path: None)
    words = ("--nodes", "40", "--runs", "3", "--study", "bound", "--json", "--jobs")
    alone, shared = (evaluate(*words, jobs)[1] for jobs in "12")
    assert alone == shared
    found = figures(alone)["bound"][MEAN]
    assert found["mlrs"][0] <= found["mlrs strict"][0] < found["mlrs at the bound"][-1]


def test_a_terminal_gets_a_progress_bar(evaluate, monkeypatch):
    monkeypatch.setattr(plots, "write_plot", lambda results, path: None)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    assert "5/5" in evaluate("--nodes", "8", "--runs", "1", "--study", "send")[2]


def test_omnis_protocol_is_set_beside_planning_at_the_source(evaluate, monkeypatch):
    monkeypatch.setattr(plots, "write_plot", lambda results, path: None)
    for name, periods in {"_PERIODS": (1, 5, 20), "_WARM_UP_PERIODS": 20, "_PERIODS_A_CHANGE": 6}.items():
        monkeypatch.setattr(omni_protocol, name, periods)
    _, out, _ = evaluate("--nodes", "16", "--runs", "1", "--json", *(f"--study={name}" for name in PROTOCOL_STUDIES))
    convergence, changes = figures(out).values()
    for figure in (MEAN, omni_protocol.RATE):
        assert convergence[figure][omni_protocol.PROTOCOL][-1] < convergence[figure][omni_protocol.PROTOCOL][0]
    ours_ms, planned_ms = (convergence[MEAN][each][0] for each in (omni_protocol.PROTOCOL, omni_protocol.PLANNED))
    assert convergence[omni_protocol.EXCESS][omni_protocol.PROTOCOL][0] == pytest.approx(
        100 * ours_ms / planned_ms - 100
    )
    points = json.loads(out)["studies"][1]["points"]
    assert points[:4] == ["none", "1 join", "4 join", "1 leave"]
    for contestant in (omni_protocol.PROTOCOL, omni_protocol.PLANNED):
        adapting_s, volume_kb = (changes[of][contestant] for of in (omni_protocol.ADAPTING, omni_protocol.VOLUME))
        assert 0 < adapting_s[2] < 6 * 30
        assert volume_kb[2] > volume_kb[0] > 0


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--size", "1kB"], 'the uplink of "frankfurt" is unknown'),
        (["sites.csv", "--source", "hubb"], 'no node "hubb"; did you mean "hub"?'),
        (["sites.csv", "--uplink", "x=1Mbit"], '--uplink: the latency table has no node "x"'),
        (["sites.csv", "--to", "b", "--source", "b"], "a receiver besides each source"),
        (["sites.csv", "--nodes", "5"], "cannot take 5 nodes"),
        (["sites.csv", "--out", "sites.csv"], "cannot write to sites.csv"),
        (["apart.txt"], "no delay between 'a' and 'c'"),
        (["--nodes", "5", "--study", "omni-changes"], "take 8 to 512 nodes, not 5"),
        (["absent.csv"], "absent.csv"),
    ],
)
def test_a_mistake_ends_in_one_line(evaluate, tmp_path, words, cause):
    (tmp_path / "apart.txt").write_text("a b 5\nc d 7\n")
    code, out, errors = evaluate(*words)
    assert (code, out) == (1, "")
    assert cause in errors.splitlines()[-1]
