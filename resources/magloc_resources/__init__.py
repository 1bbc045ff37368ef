"""The files that ship with MagLoc: examples, the icon and the manual."""

from pathlib import Path

_HERE = Path(__file__).parent
EXAMPLES = _HERE / "examples"
LAB = _HERE / "lab"  # what runs on the lab's side; MagLoc only copies it
ICON = _HERE / "icon.svg"


def manual_folder() -> Path:
    """Beside this package when installed or bundled; docs/ in a checkout."""
    checkout = _HERE.parent.parent / "docs"
    return checkout if _HERE.parent.name == "resources" else _HERE.parent / "magloc_manual"
