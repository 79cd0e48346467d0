"""`auto`, the default algorithm: a quick tree at once, then simulated annealing."""
