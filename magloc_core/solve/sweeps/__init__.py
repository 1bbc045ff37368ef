"""τ sweeps: their dips, and the data that they give."""
