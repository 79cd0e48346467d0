"""Striping: an event is cut into stripes that take different trees, so that every uplink helps to spread it.

The idea is SplitStream's (Castro et al., SOSP 2003). Here the trees are planned together, from delays and uplinks.
"""

from overlayd.trees.stripes.prediction import Prediction, predict
from overlayd.trees.stripes.search import MAX_TREES, StripeSearch
from overlayd.trees.stripes.striping import Striping, fragment_ranges

__all__ = ["MAX_TREES", "Prediction", "StripeSearch", "Striping", "fragment_ranges", "predict"]
