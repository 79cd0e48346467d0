"""OMNI (Banerjee et al.), with the greedy baseline and the integer program of its paper."""
