"""The exchange with a lab, and whole runs through it."""
