"""Latency tables, the simulator, the local testbed and the evaluation."""
