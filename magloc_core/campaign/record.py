"""A run as a session keeps it."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from magloc_core.campaign.campaign import Campaign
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

    def with_truth(self, measured: Experiment) -> Experiment:
        """The run's setup in the fields that it has measured, with any simulated source."""
        source = replace(measured.source, position_nm=self.experiment.source.position_nm)
        return replace(measured, source=source, bench=self.experiment.bench)

    def review(self, progress: Progress) -> tuple[Campaign, Localization | None]:
        """The campaign as it stands, and its result if there is one yet."""
        campaign = Campaign(self.experiment, self.steps())
        return campaign, campaign.result(progress=progress) if self.status.has_answer else None

    def steps(self) -> Iterator[tuple[Message, Any]]:
        return ((json.loads(request), json.loads(result)) for request, result in self.texts)
