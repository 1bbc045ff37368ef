"""What each DEER echo tells about an electron, for each second spent on it."""

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import length
from magloc_core.model.measurements import Settings
from magloc_core.model.programs import Program
from magloc_core.physics.conditions import field_conditions
from magloc_core.physics.forward import ForwardModel, Rows
from magloc_core.physics.odmr import with_measured_fields
from magloc_core.physics.readout import row_variance, shot_time_s
from magloc_core.planning.protocol_design import STEP, Scores, prior_information
from magloc_core.pulses.programmer import Programmer
from magloc_core.simulation.counting import protocol_echoes, usable_echoes
from magloc_core.solve.inference.parameters import parameters_of

#: A field's programmer, and a row of its catalogue.
Echo = tuple[Programmer, int]


class EchoDesign:
    """By default with the protocol's echoes, whose many lengths rule out the cosine's aliases."""

    def __init__(self, experiment: Experiment, echoes: list[Echo] | None = None) -> None:
        self._stated = experiment
        self.experiment = planned = with_measured_fields(experiment.for_planning())
        self.echoes = echoes or [
            (programmer, row)
            for programmer, rows in protocol_echoes(experiment.for_planning())
            for row in rows.tolist()
        ]
        catalogues = {each.number: each for each, _ in self.echoes}
        rows = {number: each.catalogue.settings for number, each in catalogues.items()}
        self.settings = Settings.joined(rows[each.number][[row]] for each, row in self.echoes)
        self._table = parameters_of(planned)
        ranges = dict.fromkeys(self._table.ranges)
        self._model = ForwardModel(planned, Rows.of_coherences(self.settings), ranges)
        self._prior = prior_information(planned, self._table)

    def with_echoes(self, more: list[Echo]) -> "EchoDesign":
        """In order of field, coherence and length."""
        echoes = sorted([*self.echoes, *more], key=lambda echo: (echo[0].number, echo[1]))
        return EchoDesign(self._stated, echoes)

    def other_echoes(self) -> list[Echo]:
        """All usable ones that it lacks, in its fields. The GHZ and singlet rows are among them."""
        conditions = field_conditions(self.experiment)
        own = {(each.number, row) for each, row in self.echoes}
        return [
            (programmer, row)
            for programmer in {each.number: each for each, _ in self.echoes}.values()
            for row in np.flatnonzero(usable_echoes(programmer, conditions)).tolist()
            if (programmer.number, row) not in own
        ]

    def program(self, index: int, shots: int) -> Program:
        programmer, row = self.echoes[index]
        recipe = programmer.catalogue.recipes[row]
        assert recipe is not None
        return programmer.program(recipe, shots)

    def scores(self, positions_nm: Array) -> Scores:
        table, count = self._table, len(positions_nm)
        first, second = (length(positions_nm - each) for each in self.experiment.qubit_positions_nm)
        scale_nm = np.minimum(first, second) + 1e-30
        theta = np.tile(table.stated(self.experiment), (count, 1))
        scales = np.tile(table.scale, (count, 1))
        theta[:, :3], scales[:, :3] = positions_nm, scale_nm[:, None]
        steps = STEP * np.eye(table.size + 1, table.size, -1)
        moved = (theta[:, None] + steps * scales[:, None]).reshape(-1, table.size)
        values = self._model.predict(table.trials(moved)).reshape(count, len(steps), -1)
        value, one_shot_s = values[:, 0], shot_time_s(self.experiment.readout, self.settings)
        one_second = np.sqrt(row_variance(self.experiment, self.settings, value) * one_shot_s)
        slopes = (values[:, 1:] - values[:, :1]) / (STEP * one_second[:, None])
        return Scores(
            per_second=np.nan_to_num(slopes, posinf=0, neginf=0),
            prior=self._prior * np.einsum("sp,sq->spq", scales, scales),
            scale_nm=scale_nm,
            rungs=np.tile(np.arange(len(self.settings)), (count, 1)),
            chi=np.zeros_like(value),
            value=value,
        )

    def scores_at(self, position_nm: Array) -> Scores:
        return self.scores(position_nm[None])
