"""Fits with no source: a field from its lines, one NV's depth, and the pair."""
