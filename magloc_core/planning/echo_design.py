"""What each DEER echo tells about an electron, for each second spent on it."""

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import Settings
from magloc_core.model.programs import Program
from magloc_core.physics.conditions import field_conditions
from magloc_core.physics.forward import ForwardModel, Rows
from magloc_core.physics.odmr import with_measured_fields
from magloc_core.planning.protocol_design import (
    STEP,
    Sensitivities,
    error_after_a_second,
    forward_steps,
    parameters_at,
    position_scales_nm,
    prior_information,
)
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
        programmers = {each.number: each for each, _ in self.echoes}
        rows = {number: each.catalogue.settings for number, each in programmers.items()}
        self.settings = Settings.joined(rows[each.number][[row]] for each, row in self.echoes)
        self._table = parameters_of(planned)
        ranges = dict.fromkeys(self._table.ranges)
        self._model = ForwardModel(planned, Rows.of_coherences(self.settings), ranges)
        self._prior = prior_information(planned, self._table)

    def with_echoes(self, more: list[Echo]) -> "EchoDesign":
        """In order of field, coherence and length."""

        def field_and_row(echo: Echo) -> tuple[int, int]:
            programmer, row = echo
            return programmer.number, row

        echoes = sorted([*self.echoes, *more], key=field_and_row)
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

    def sensitivities(self, positions_nm: Array) -> Sensitivities:
        """For an electron at each of the positions (points, 3).

        An echo that reads L has the error σ after a second. With each parameter θ_i in units of its
        scale u_i, from `parameters_at`,

            slope_i = (L(θ + STEP u_i) − L(θ)) / (STEP σ)        prior_ij = I_prior,ij u_i u_j

        A slope that is not finite counts as 0. An echo has no pulse count to choose, so each is its
        own choice. It has no attenuation either, so χ is 0.
        """
        table = self._table
        points = len(positions_nm)
        stated = table.stated(self.experiment)
        theta, scales = parameters_at(self.experiment, table, stated, positions_nm)
        steps = forward_steps(table.size)
        moved = (theta[:, None] + steps * scales[:, None]).reshape(-1, table.size)
        values = self._model.predict(table.trials(moved)).reshape(points, len(steps), -1)
        value = values[:, 0]  # (points, rows), before any step
        one_second = error_after_a_second(self.experiment, self.settings, value)
        slopes = (values[:, 1:] - values[:, :1]) / (STEP * one_second[:, None])
        return Sensitivities(
            slopes=np.nan_to_num(slopes, posinf=0, neginf=0),
            prior=self._prior * np.einsum("pi,pj->pij", scales, scales),
            scale_nm=position_scales_nm(scales),
            chosen=np.tile(np.arange(len(self.settings)), (points, 1)),
            chi=np.zeros_like(value),
            value=value,
        )

    def sensitivities_at(self, position_nm: Array) -> Sensitivities:
        return self.sensitivities(position_nm[None])
