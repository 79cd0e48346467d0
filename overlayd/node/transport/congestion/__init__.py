"""Congestion control: one controller for each link, and one for a bottleneck that all of a node's links share."""
