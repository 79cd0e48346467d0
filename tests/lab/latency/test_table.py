import math

import pytest

from overlayd.lab.geography import world
from overlayd.lab.latency import (
    LatencyError,
    LatencyTable,
)


def test_completion_fills_only_missing_pairs_and_may_pass_nodes_left_out():
    inf = math.inf
    table = LatencyTable(list("abcd"), [[0, 1, 9, inf], [1, 0, 2, inf], [9, 2, 0, 4], [inf, inf, 4, 0]])
    assert table.missing_pairs == 2
    assert table.completed().one_way_ms == [[0, 1, 9, 7], [1, 0, 2, 6], [9, 2, 0, 4], [7, 6, 4, 0]]
    assert table.subset(["d", "a"], complete=True).one_way_ms == [[0, 7], [7, 0]]
    with pytest.raises(LatencyError, match="no delay between 'd' and 'a'"):
        table.subset(["d", "a"]).completed()


def test_samples_follow_the_seed():
    table = world(30)
    assert table.sample(5, 1) == table.sample(5, 1) != table.sample(5, 2)
    with pytest.raises(LatencyError, match="cannot take 31 nodes"):
        table.sample(31)
