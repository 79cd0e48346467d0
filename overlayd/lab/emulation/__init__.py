"""An Internet between daemons on one machine. It stands in for their UDP sockets, so it needs no privileges."""
