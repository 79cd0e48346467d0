"""OMNI (Banerjee et al., Computer Networks 2006) as a protocol between nodes, in virtual time. It is not in the daemon.

Lowest first:

- `network`: datagrams with delay and loss, and requests that are repeated until answered.
- `messages`: what the nodes say to each other.
- `position`: what one node keeps, and the lock that guards it.
- `transaction`: learning a part of the tree, and changing it safely.
- `node`: when a node does what. The choice of each move is left to `overlayd.trees.related.omni.rules`.
- `planned`: the alternative that the studies set beside it, in which the source plans the whole tree.
- `group`: starts and stops nodes of either kind, and measures their tree from outside.
"""
