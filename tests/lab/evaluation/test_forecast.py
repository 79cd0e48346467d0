import numpy as np
from scipy.sparse.csgraph import dijkstra

from overlayd.lab.evaluation.forecast import likely_links
from overlayd.lab.geography import world
from overlayd.node.peering.peer_selection import link_budget


def test_the_likely_links_keep_to_the_budget_and_near_a_full_meshs_paths():
    delays = np.array(world(64).one_way_ms)
    mesh = likely_links(delays).sparse()
    assert np.diff(mesh.indptr).max() <= link_budget(64)
    assert dijkstra(mesh).mean() < 1.08 * dijkstra(delays).mean()
