"""Plots and 3D scenes, which draw what `figures` computes."""
