"""Latency tables, the simulator, the local testbed, OMNI's protocol and the evaluation."""
