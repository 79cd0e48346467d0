import numpy as np
import pytest

from overlayd.lab.geography import CITIES, world
from overlayd.lab.latency import (
    fibre,
)


def test_the_world_obeys_light_and_has_shortcuts():
    table = world(100, seed=3)
    assert len(set(table.names)) == 100
    assert table.subset(table.names[:16]).one_way_ms == world(16, seed=3).one_way_ms != world(16).one_way_ms
    places, delays = fibre.directions(*np.array(list(CITIES.values())).T), table.one_way_ms
    km = [fibre.great_circle_km(places, place) for place in places.T]
    assert km[0][1] == pytest.approx(6200, abs=20)  # from Frankfurt to New York
    pairs = [(a, b) for a in range(40) for b in range(a)]
    assert all(delays[a][b] > km[a][b] / 204 for a, b in pairs)
    assert (
        0.1
        < sum(any(delays[a][c] + delays[c][b] < 0.9 * delays[a][b] for c in range(40)) for a, b in pairs) / 780
        < 0.5
    )
