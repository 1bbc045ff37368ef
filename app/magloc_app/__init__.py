"""MagLoc's command line and window. `main` is the only stable name."""

from magloc_app.cli.main import main

__all__ = ["main"]
