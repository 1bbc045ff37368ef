"""The loop between a campaign and any lab."""

from collections.abc import Callable
from typing import Any

from magloc_core.campaign.campaign import Campaign
from magloc_core.model.basics import Progress
from magloc_core.model.requests import Lab, Message


class CallableLab:
    """A function from a request to its result. What it raises is the lab's fault."""

    def __init__(self, measure: Callable[[Message], Any]) -> None:
        self._measure = measure

    def answer(self, request: Message, progress: Progress) -> Any:
        progress(0.0)
        try:
            return self._measure(request)
        except Exception as fault:
            return {"error": f"{type(fault).__name__}: {fault}"}


def drive(
    campaign: Campaign,
    lab: Lab,
    progress: Progress,
    on_request: Callable[[], None],
    on_result: Callable[[], None] = lambda: None,
) -> None:
    """Until the campaign has ended, or is paused."""
    while (request := campaign.ask(progress=progress)) is not None:
        on_request()
        campaign.tell(lab.answer(request, progress))
        on_result()
