"""`overlayd testbed`: emulated nodes that stay up between commands, as processes or as containers."""
