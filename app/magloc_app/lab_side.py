"""Writes the lab's side of a run: qudi's modules with a configuration, and the plain bridge."""

import json
from pathlib import Path
from string import Template

from magloc_core.files import write_atomically
from magloc_core.model import InputError
from magloc_resources import LAB

_PLACES = {
    "magloc_logic.py": "modules/qudi/logic",
    "magloc_methods.py": "methods",
    "magloc.cfg": ".",
    "bridge.py": ".",
}
_THE_LABS_OWN = ("magloc.cfg", "bridge.py")


def exchange_in(folder: str) -> str:
    """The one that qudi watches, if this is where the lab's side was written."""
    inner = Path(folder, "exchange")
    return str(inner) if Path(folder, "magloc.cfg").is_file() and inner.is_dir() else folder


def write_lab_side(folder: Path) -> list[str]:
    """What was done to each file. Those that a lab edits are never replaced."""
    folder, done = folder.absolute(), []
    names = ("modules", "methods", "assets", "exchange")
    paths = {name: json.dumps((folder / name).as_posix(), ensure_ascii=False) for name in names}
    for name, place in _PLACES.items():
        target, text = folder / place / name, (LAB / name).read_text(encoding="utf-8")
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            (folder / "exchange").mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
        if name in _THE_LABS_OWN and target.exists():
            done.append(f"Kept {target}")
            continue
        write_atomically(target, Template(text).substitute(paths) if name == "magloc.cfg" else text)
        done.append(f"Wrote {target}")
    return [*done, f"qudi will watch {folder / 'exchange'}. Give that folder to the run."]
