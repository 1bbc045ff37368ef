"""What the Answer panel shows for each kind of work."""
