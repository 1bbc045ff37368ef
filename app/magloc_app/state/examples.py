"""The examples that ship with the program."""

import tomllib
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from magloc_core.files import Session, load_experiment, read_measurements
from magloc_core.model import replaced
from magloc_resources import EXAMPLES


@dataclass(frozen=True)
class Example:
    group: str
    title: str
    about: str
    experiment: str
    data: str = ""  # a pattern of files; without one the data are simulated live
    slot: str = "measurements"  # the dataset that those files are
    starts_scan: bool = False
    starts_run: bool = False
    view: dict[str, Any] = field(default_factory=dict)

    def session(self) -> Session:
        data = read_measurements(*sorted(EXAMPLES.glob(self.data))) if self.data else None
        experiment = load_experiment(EXAMPLES / self.experiment)
        session = Session(
            experiment, live=not (data and self.slot == "measurements"), view=self.view
        )
        return replaced(session, (self.slot,), data) if data else session


@cache
def examples() -> list[Example]:
    """The first is what the window opens on."""
    index = tomllib.loads((EXAMPLES / "index.toml").read_text(encoding="utf-8"))
    return [Example(**entry) for entry in index["example"]]
