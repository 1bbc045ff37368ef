"""A run as a session keeps it."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from magloc_core.campaign.campaign import Campaign, Details
from magloc_core.campaign.status import Status
from magloc_core.model.basics import Progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.requests import Message
from magloc_core.solve.result import Localization


@dataclass(frozen=True, eq=False)
class RunRecord:
    experiment: Experiment  # with the simulated source, if there is one
    folder: str = ""  # the lab's; empty for the simulated bench
    texts: tuple[tuple[str, str], ...] = ()  # the JSON of each request, and of its result
    status: Status = Status()

    @property
    def is_simulated(self) -> bool:
        return not self.folder or self.status.simulated

    @property
    def origin(self) -> str:
        if not self.folder:
            return "Simulated run"
        return "Simulated results, from a folder" if self.is_simulated else "Measured in the lab"

    def result(self, progress: Progress) -> Localization:
        return Campaign(self.experiment, self.steps()).result(progress=progress)

    def review(self, progress: Progress) -> tuple[Details, Localization | None]:
        """The log and the calibrations, and the result if there is one yet."""
        campaign = Campaign(self.experiment, self.steps())
        result = campaign.result(progress=progress) if self.status.has_answer else None
        return campaign.details(), result

    def steps(self) -> Iterator[tuple[Message, Any]]:
        return ((json.loads(request), json.loads(result)) for request, result in self.texts)
