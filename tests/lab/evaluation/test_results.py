from xml.etree import ElementTree

import pytest

from overlayd.lab.evaluation import plots, report
from overlayd.lab.evaluation.study import MEAN, Comparison, Results, Sample, Study


def test_a_comparison_on_the_same_problems_is_surer_than_either_mean():
    def measure(point, run):
        return [Sample(MEAN, "slow", 100 + 50 * run), Sample(MEAN, "quick", 50 + 25 * run)]

    results = Results(Study("toy", "", "nodes", [1], 5, measure), lambda done, total: None)
    assert results.margin(1, MEAN, "quick") > 40
    assert results.ratios(Comparison(MEAN, "quick", "slow")).margin == pytest.approx(0)


def test_results_become_means_verdicts_and_a_plot(tmp_path):
    def measure(point, run):
        return [Sample(MEAN, "slow", 100, 1), Sample(MEAN, "quick", point + 10 * run, 2)]

    comparison = Comparison(MEAN, "quick", "slow", "half")
    results = Results(Study("toy", "", "nodes", [45, 105], 2, measure, [comparison]), lambda done, total: None)
    assert report.table(results, MEAN)[1] == [["45", "100.0±0.0", "50.0±63.5"], ["105", "100.0±0.0", "110.0±63.5"]]
    assert report.as_json(results)["margins"][MEAN]["quick"] == pytest.approx([12.706 * 5] * 2, abs=0.01)
    assert report.verdict(results, comparison) == (
        "quick: 50.0% under to 10.0% over slow (±63.5 points; worst run 15.0% over; the paper: half)"
    )
    plots.write_plot(results, tmp_path / "toy.svg")
    assert {"quick", "build time (ms)"} <= {element.text for element in ElementTree.parse(tmp_path / "toy.svg").iter()}
