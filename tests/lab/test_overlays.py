import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components, dijkstra

from overlayd.lab import overlays

each_model = pytest.mark.parametrize("model", overlays.MODELS.values())


def distances(points):
    return np.linalg.norm(points[:, None] - points, axis=2)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def table(rng):
    return distances(rng.random((200, 2)) * 100)


@each_model
@pytest.mark.parametrize("degree", [6, 20, 150])
def test_the_mean_degree_is_the_one_asked_for(model, degree, table, rng):
    assert 2 * len(model(table, degree, rng).low) / 200 == pytest.approx(degree, rel=0.1)


@each_model
@pytest.mark.parametrize("size", [1, 2, 3, 200])
@pytest.mark.parametrize("degree", [0.5, 1000])
def test_an_overlay_is_connected(model, size, degree, table, rng):
    assert connected_components(model(table[:size, :size], degree, rng).sparse())[0] == 1


@each_model
def test_unmeasured_pairs_are_never_linked_and_zero_delays_may_be(model, rng):
    table = np.zeros((20, 20))
    table[:10, 10:] = table[10:, :10] = np.nan
    overlay = model(table, 2, rng)
    assert all((a < 10) == (b < 10) for a, b, _ in overlay.links())
    assert connected_components(overlay.sparse())[0] == 2


def test_small_worlds_favour_short_links_and_power_laws_grow_hubs(table, rng):
    small, even, hubs = (model(table, 8, rng) for model in overlays.MODELS.values())
    assert small.delay_ms.mean() < 0.75 * even.delay_ms.mean()
    assert np.diff(hubs.sparse().indptr).max() > 2 * np.diff(even.sparse().indptr).max()


def test_the_view_is_smaller_but_keeps_every_neighbours_shortest_paths(table, rng):
    overlay = overlays.random_graph(table, 10, rng)
    view = overlays.path_vector_view(overlay, 7)
    near = [a + b - 7 for a, b, _ in overlay.links() if 7 in (a, b)]
    assert set(view.links()) < set(overlay.links())
    assert near == [a + b - 7 for a, b, _ in view.links() if 7 in (a, b)]
    assert dijkstra(view.sparse(), indices=near) == pytest.approx(dijkstra(overlay.sparse(), indices=near))


def test_down_sampling_takes_the_middle_of_each_cluster(rng):
    points = np.array([[1000.0 * cluster + offset] for cluster in range(4) for offset in (-2, -1, 0, 1, 2)])
    assert overlays.down_sample(distances(points), 4, rng).tolist() == [2, 7, 12, 17]


def test_down_sampling_gives_distinct_nodes_even_where_they_coincide(rng):
    assert len(set(overlays.down_sample(np.zeros((9, 9)), 5, rng))) == 5
