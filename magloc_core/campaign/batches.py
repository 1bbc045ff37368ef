"""The programs that one measured field offers, and a batch of them."""

from dataclasses import dataclass, replace

import numpy as np

from magloc_core.campaign.belief import Belief
from magloc_core.campaign.evidence import Evidence
from magloc_core.campaign.forecasts import Forecast, in_field
from magloc_core.model.basics import Array, InputError, Progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import GHZ, Settings
from magloc_core.model.programs import Program, lab_time_s
from magloc_core.physics.readout import branch_ns, shot_time_s
from magloc_core.pulses.catalogue import is_quiet
from magloc_core.pulses.programmer import Programmer

MOST_ROWS = 72  # beyond so many distinct programs they are only repeated, which keeps a fit quick
_LENGTH_MARGIN = 1.02  # for the clock's rounding


@dataclass(frozen=True, eq=False)
class Offer:
    programmer: Programmer
    rows: Settings  # of its catalogue
    forecast: Forecast
    spent_s: Array
    is_known: Array  # whether a row has been played whole

    @classmethod
    def of(
        cls, experiment: Experiment, index: int, belief: Belief, evidence: Evidence
    ) -> "Offer | None":
        """None where the pulses cannot be played at all."""
        programmer = Programmer.of(experiment, index)
        try:
            catalogue = programmer.catalogue
        except InputError:  # such as an antenna that hardly drives an NV in this field
            return None
        rows, spent_s = (
            catalogue.settings[np.arange(len(catalogue.settings))],
            np.zeros(len(catalogue.settings)),
        )
        assert rows.played is not None
        for program in (p for p in evidence.programs.values() if p.field_mT == programmer.asked_mT):
            if (row := program.other_keys.get("row", -1)) in range(len(rows)):
                rows.played[[row]] = programmer.played(program).played
                spent_s[row] += lab_time_s([program], experiment.readout.overhead_us)
        is_open = np.array([recipe is not None for recipe in catalogue.recipes]) & is_quiet(rows)
        longest_ns = 1e3 * (experiment.plan.max_branch_us or np.inf)
        is_open &= _LENGTH_MARGIN * branch_ns(experiment.readout, rows) <= longest_ns
        is_open &= rows.pulses <= experiment.plan.max_pulses
        is_open &= (rows.coherence < GHZ) | (not programmer.has_doubtful_coupling)
        if len(evidence.programs) >= MOST_ROWS:
            is_open &= spent_s > 0
        forecast = in_field(belief, rows).barring(~is_open)
        return cls(programmer, rows, forecast, spent_s, spent_s > 0)

    def checked(self, rows: Array, progress: Progress) -> "Offer":
        """With these rows played whole, and barred if they are not quiet after all."""
        is_known, is_barred = self.is_known.copy(), np.zeros(len(self.rows), bool)
        for row in rows[~is_known[rows]].tolist():
            progress(0.8)
            is_known[row] = True
            is_barred[row] = not is_quiet(self.programmer.played(self._program(row, 0)))[0]
        return replace(self, forecast=self.forecast.barring(is_barred), is_known=is_known)

    def only_known(self) -> "Offer":
        return replace(self, forecast=self.forecast.barring(~self.is_known))

    def programs(self, times_s: Array) -> list[Program]:
        shots = np.maximum(times_s / shot_time_s(self.programmer.readout, self.rows), 1)
        return [self._program(row, int(shots[row])) for row in np.flatnonzero(times_s).tolist()]

    def _program(self, row: int, shots: int) -> Program:
        recipe = self.programmer.catalogue.recipes[row]
        assert recipe is not None
        program = self.programmer.program(recipe, shots)
        return replace(program, other_keys={**program.other_keys, "row": row})
