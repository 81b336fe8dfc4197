"""Time and memory against the peers."""
