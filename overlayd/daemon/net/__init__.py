"""The mesh's UDP socket and name resolution, and the driver that runs a node on them."""
