"""A run as a session keeps it."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from magloc_core.campaign.status import Status
from magloc_core.model.experiment import Experiment
from magloc_core.model.requests import Message


@dataclass(frozen=True, eq=False)
class RunRecord:
    experiment: Experiment  # with the simulated source, if there is one
    folder: str = ""  # the lab's; empty for the simulated bench
    texts: tuple[tuple[str, str], ...] = ()  # the JSON of each request, and of its result
    status: Status = Status()

    @property
    def is_simulated(self) -> bool:
        return not self.folder or self.status.simulated

    def steps(self) -> Iterator[tuple[Message, Any]]:
        return ((json.loads(request), json.loads(result)) for request, result in self.texts)
