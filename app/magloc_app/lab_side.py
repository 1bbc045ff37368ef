"""Writes the lab's side of a run: qudi's modules with a configuration, and the two bridges."""

import json
from pathlib import Path
from string import Template

from magloc_core.files import write_atomically
from magloc_core.model import InputError
from magloc_resources import LAB

_LOGIC = "modules/qudi/logic"
#: Each shipped file, and where its copies go. The plain bridge also serves the other two ways.
_PLACES = {
    "magloc_logic.py": [f"{_LOGIC}/magloc_logic.py"],
    "magloc_counting.py": [f"{_LOGIC}/magloc_counting.py"],
    "magloc_methods.py": ["methods/magloc_methods.py"],
    "magloc_sequence.py": ["magloc_sequence.py", f"{_LOGIC}/magloc_sequence.py"],
    "magloc_odmr.py": ["magloc_odmr.py", f"{_LOGIC}/magloc_odmr.py"],
    "magloc.cfg": ["magloc.cfg"],
    "bridge.py": ["bridge.py", "magloc_serving.py", f"{_LOGIC}/magloc_serving.py"],
    "streamer_bridge.py": ["streamer_bridge.py"],
}
_THE_LABS_OWN = ("magloc.cfg", "bridge.py", "streamer_bridge.py")


def exchange_in(folder: str) -> str:
    """The one that qudi watches, if this is where the lab's side was written."""
    inner = Path(folder, "exchange")
    return str(inner) if Path(folder, "magloc.cfg").is_file() and inner.is_dir() else folder


def _in_ascii(text: str) -> str:
    """As a quoted YAML string. qudi reads its configuration in the system's own code page."""
    quoted = json.dumps(text, ensure_ascii=False)
    return "".join(each if each.isascii() else f"\\U{ord(each):08x}" for each in quoted)


def write_lab_side(folder: Path) -> list[str]:
    """What was done to each file. Those that a lab edits are never replaced."""
    folder, done = folder.absolute(), []
    names = ("modules", "methods", "assets", "exchange")
    paths = {name: _in_ascii((folder / name).as_posix()) for name in names}
    for name, place in ((name, place) for name, places in _PLACES.items() for place in places):
        target, text = folder / place, (LAB / name).read_text(encoding="utf-8")
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            (folder / "exchange").mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
        if place in _THE_LABS_OWN and target.exists():
            done.append(f"Kept {target}")
            continue
        write_atomically(target, Template(text).substitute(paths) if name == "magloc.cfg" else text)
        done.append(f"Wrote {target}")
    return [*done, f"qudi will watch {folder / 'exchange'}. Give that folder to the run."]
