"""From a grid to one NV's traces: which columns belong together, and what they mean."""
