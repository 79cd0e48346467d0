"""`overlayd demo`: a race between algorithms on real daemons."""
