"""Which nodes an event is for, and the tree that takes it there."""
