"""What a striped plan consists of."""

from typing import NamedTuple

from overlayd.trees.tree import Tree


class Striping(NamedTuple):
    """Cut each event into `stripes` equal parts, and send those one after another down `trees` in rotation.

    Every tree reaches every receiver. A very large event goes round the trees several times, and in a stream of small
    events each takes up the rotation where the one before left it.
    """

    trees: tuple[Tree, ...]
    stripes: int

    @property
    def events(self) -> int:
        """How many events it takes to use every tree."""
        return -(-len(self.trees) // self.stripes)


def fragment_ranges(stripes: int, fragments: int) -> list[range]:
    """The fragments of each stripe. An event with too few fragments has fewer stripes.

    >>> fragment_ranges(3, 10)
    [range(0, 4), range(4, 7), range(7, 10)]
    """
    stripes = min(stripes, fragments)
    starts = [-(-stripe * fragments // stripes) for stripe in range(stripes + 1)]
    return [range(starts[stripe], starts[stripe + 1]) for stripe in range(stripes)]
