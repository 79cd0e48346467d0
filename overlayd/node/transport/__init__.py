"""Links to neighbours: handshakes, loss recovery, congestion control and pacing. It knows nothing of paths."""
