"""The fits of a run's evidence. Each is kept until the rows or the fields change."""

import numpy as np

from magloc_core.campaign.evidence import Evidence
from magloc_core.campaign.fields import in_fields
from magloc_core.model.basics import Progress
from magloc_core.model.experiment import Experiment
from magloc_core.planning.next_step.belief import Belief, fitted_belief, rough_belief
from magloc_core.solve.judging.additions import is_second_source_in_doubt, with_another_source
from magloc_core.solve.locating import locate_as_stated
from magloc_core.solve.result import Localization


class Fits:
    """Lines that are measured again and Rabi programs change no fit, and are most requests."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        # Each fit, and the inputs that it was made from.
        self._belief: Belief | None = None
        self._belief_inputs: object = None
        self._located: Localization | None = None
        self._located_inputs: object = None
        self._has_doubt = False
        self._doubted: Localization | None = None

    def rough(self, progress: Progress) -> Belief:
        evidence = self._evidence
        experiment = evidence.experiment if evidence.fields else evidence.stated
        return rough_belief(experiment, evidence.measurements(), progress)

    def belief(self, progress: Progress) -> Belief:
        """The posterior from which the next step is planned."""
        evidence = self._evidence
        inputs = [each.field for each in evidence.fields], evidence.rows, evidence.stated.source
        if self._belief is None or self._belief_inputs != inputs:
            self._belief = fitted_belief(evidence.experiment, evidence.measurements(), progress)
            self._belief_inputs = inputs
        return self._belief

    def experiment(self) -> Experiment:
        """With the fields in use. Those that were only tried are left out."""
        evidence = self._evidence
        return in_fields(evidence.stated, [each.field for each in evidence.numbered_fields])

    def located(self, progress: Progress) -> Localization:
        """What `locate` gives, before its review."""
        evidence = self._evidence
        inputs = [each.field for each in evidence.numbered_fields], evidence.rows
        if self._located is None or self._located_inputs != inputs:
            self._located = locate_as_stated(self.experiment(), evidence.measurements(), progress)
            self._located_inputs = inputs
        return self._located

    def belief_in_two(self, progress: Progress) -> Belief:
        """The posterior if there were a second source."""
        evidence = self._evidence
        experiment = with_another_source(evidence.experiment)
        return fitted_belief(experiment, evidence.measurements(), progress)

    def doubts_one_source(self, progress: Progress) -> bool:
        """Whether `located` hints at a second source, but does not show it."""
        result = self.located(progress)
        if self._doubted is not result:
            self._has_doubt = is_second_source_in_doubt(result.fit, result.measurements, progress)
            self._doubted = result
        return self._has_doubt


def error_of(result: Localization) -> float:
    """The best candidate's error in nm: √Σσ² over the coordinates of all its sources."""
    if not result.candidates or result.candidates[0].error_nm is None:
        return np.inf
    best = result.candidates[0]
    return float(np.linalg.norm([each.error_nm for each in best.sources] or best.error_nm))  # type: ignore[arg-type]
