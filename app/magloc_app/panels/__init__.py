"""The side panels: the setup on the left, the answer on the right."""
