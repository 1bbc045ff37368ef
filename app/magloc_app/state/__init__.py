"""The work in progress and the jobs that act on it. No widgets."""
