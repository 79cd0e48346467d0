"""The protocol, without I/O. The daemon and the simulator drive the same `Node`."""
