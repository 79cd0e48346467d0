"""The delay model and the tree algorithms: a graph and receivers go in, an ordered tree comes out."""

from overlayd.trees.errors import TreeError
from overlayd.trees.graph import Graph
from overlayd.trees.problem import Problem
from overlayd.trees.searching import Search, build, search
from overlayd.trees.tree import Tree, arrivals, mean_and_max_ms

__all__ = ["Graph", "Problem", "Search", "Tree", "TreeError", "arrivals", "build", "mean_and_max_ms", "search"]
