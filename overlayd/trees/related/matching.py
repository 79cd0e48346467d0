"""Bottleneck matching, which both Sekharan et al. and Brosh et al. rest on."""

from bisect import bisect_left

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import maximum_bipartite_matching


def bottleneck_matching(costs: NDArray[np.float64]) -> list[int] | None:
    """A column of its own for each row, such that the greatest cost is least. None if that cost is infinite.

    It bisects on the costs, with Hopcroft and Karp's matching as the test: O(n^2.5 · log n).

    >>> bottleneck_matching(np.array([[1.0, 4.0], [2.0, 5.0]]))
    [1, 0]
    """

    def within(limit: float) -> list[int] | None:
        columns: list[int] = maximum_bipartite_matching(csr_matrix(costs <= limit), perm_type="column").tolist()
        return None if -1 in columns else columns

    if not len(costs):
        return []
    limits = np.unique(costs[np.isfinite(costs)]).tolist()
    least = bisect_left(limits, True, key=lambda limit: within(limit) is not None)
    return within(limits[least]) if least < len(limits) else None
