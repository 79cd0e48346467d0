"""Delivery from end to end: batches at the source, their repair, and their order at the receiver."""
