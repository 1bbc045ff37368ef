"""What the views draw, computed in worker threads from plain values. No widgets."""
