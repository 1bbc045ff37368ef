"""The answer to a calibration, and the sensor that it gives to later samples."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice
from magloc_core.model.calibration import SENSOR_NUMBERS, CalibratedQubit, CalibratedSensor
from magloc_core.model.experiment import QUBIT_2_POSITION, Experiment
from magloc_core.model.geometry import as_vector
from magloc_core.model.measurements import Measurements
from magloc_core.model.wording import duration, prints_anywhere, short
from magloc_core.physics.odmr import FieldFit, fields_from_lines
from magloc_core.physics.readout import total_lab_time_s
from magloc_core.solve.inference.fit import Estimate, Fit
from magloc_core.solve.judging.describing import parameter_rows
from magloc_core.solve.judging.verdicts import Status

#: The multiples of the measuring time that are tried, in steps of 5%. A target that needs more
#: counts as out of reach.
_TIME_FACTORS = np.geomspace(1e-2, 1e6, 400)
#: A saved sensor is rounded far below any error: to 1e-5 nm, and its axes to 1e-7.
_NM_DECIMALS = 5
_AXIS_DECIMALS = 7
_MOST_NAMED_FILES = 6  # in a sensor's origin


@dataclass(frozen=True, eq=False)
class Calibration:
    """The fitted values of the sensor, for each solution that fits, and the verdict on them."""

    status: Status
    summary: str
    warnings: tuple[Notice, ...]
    advice: str  # the measurement that would tell rival solutions apart
    experiment: Experiment = field(repr=False)
    measurements: Measurements = field(repr=False)
    fit: Fit = field(repr=False)  # the solver's own record; not a stable interface

    @property
    def has_answer(self) -> bool:
        return self.status in ("unique", "ambiguous")

    @cached_property
    def _estimates(self) -> list[dict[str, Estimate]]:
        keys = self.fit.problem.table.parameters
        return [{k: self.fit.estimate(k, n) for k in keys} for n in range(len(self.fit.solutions))]

    @property
    def parameters(self) -> dict[str, Estimate]:
        """The best solution's values, by their keys in [uncertain]."""
        return self.parameters_of(0) if self.fit.solutions else {}

    def parameters_of(self, solution_index: int) -> dict[str, Estimate]:
        return self._estimates[solution_index]

    @cached_property
    def fields(self) -> list[FieldFit]:
        return fields_from_lines(self.experiment)

    def samples(self, key: str, count: int = 2500) -> Array:
        """Equally weighted values from the whole posterior; empty if that value was not fitted."""
        table = self.fit.problem.table
        posterior = self.fit.posterior
        if posterior is None or key not in table.parameters:
            return np.empty((0, 3))
        return table.values(key, posterior.draw(count))

    def fitted_experiment(self, solution_index: int = 0) -> Experiment:
        return self.fit.problem.experiment_at(self.fit.solutions[solution_index].theta)

    def sensor(self, solution_index: int = 0) -> CalibratedSensor:
        """One solution's mean and covariance, for `with_sensor` and `save_sensor`.

        The mean is that of the solution's samples, or its best fit if it has none. The covariance
        is the block of those of the sensor's numbers that were fitted, made exactly symmetric. A
        calibration with no answer raises an InputError.
        """
        if not self.has_answer:
            raise InputError(f"there is no sensor to keep. {self.summary}")
        problem = self.fit.problem
        solution = self.fit.solutions[solution_index]
        assert solution.covariance is not None
        samples = solution.samples
        fitted = problem.experiment_at(
            solution.theta if samples is None else samples.weights @ samples.theta
        )
        found = {name: problem.table.column_of(*place) for name, place in SENSOR_NUMBERS.items()}
        columns = {name: column for name, column in found.items() if column is not None}
        indices = list(columns.values())
        covariance = solution.covariance[np.ix_(indices, indices)]
        names = list(dict.fromkeys(part.origin for part in self.measurements.parts))
        origin = ", ".join(names[:_MOST_NAMED_FILES])
        if len(names) > _MOST_NAMED_FILES:
            origin += ", …"
        return CalibratedSensor(
            qubits=tuple(
                CalibratedQubit(
                    as_vector(np.round(q.position_nm, _NM_DECIMALS)),
                    as_vector(np.round(q.axis, _AXIS_DECIMALS)),
                    q.kind,
                )
                for q in fitted.qubits
            ),
            surface_z_nm=round(fitted.surface.z_nm, _NM_DECIMALS) if fitted.surface else None,
            uncertain=tuple(columns),
            covariance=tuple(map(tuple, (covariance + covariance.T) / 2)),
            couplings_kHz=tuple(
                f.pair_coupling_kHz for f in fitted.fields if f.pair_coupling_kHz is not None
            ),
            origin=origin or "lines and couplings",
            is_unique=self.status == "unique",
            simulated=self.measurements.simulated,
        )

    @cached_property
    def lab_time_s(self) -> float:
        """Of the coherences. Lines and couplings take minutes, and are not counted."""
        return total_lab_time_s(self.experiment, self.measurements)

    @cached_property
    def time_to_target_s(self) -> float | None:
        """The lab time in s after which qubit 2's position is known to the plan's target, if the
        shots of all coherences are scaled alike.

        With s times the shots, the Fisher information is I + (s − 1) I_c, where I_c is the
        coherences' part of I at the best solution. The answer is `lab_time_s` times the least s of
        `_TIME_FACTORS` at which qubit 2's variances in the inverse add up to at most target².

        It is infinite if no such s does that. It is None if the calibration has no answer, has no
        coherences, or does not fit qubit 2's position.
        """
        problem = self.fit.problem
        rows = len(problem.observations)
        if not (self.has_answer and rows and QUBIT_2_POSITION in problem.table.parameters):
            return None
        best = self.fit.solutions[0].theta[None]
        (information,), (scales,) = problem.scaled_information(best)
        _, (changes,), _ = problem.linearise(best)
        slopes = (changes / problem.error)[:, :rows]  # (parameters, coherences)
        longer = information + (_TIME_FACTORS[:, None, None] - 1) * (slopes @ slopes.T)
        variances = np.einsum("spp->sp", np.linalg.inv(longer)) * scales**2  # (factors, parameters)
        of_qubit_2 = variances[:, problem.table.columns[QUBIT_2_POSITION]].sum(axis=1)
        enough = _TIME_FACTORS[of_qubit_2 <= self.experiment.plan.target_nm**2]
        return float(enough[0] * self.lab_time_s) if len(enough) else math.inf

    @property
    def time_text(self) -> str:
        if (needed_s := self.time_to_target_s) is None:
            return ""
        outlook = (
            "is out of reach with these settings"
            if needed_s == math.inf
            else f"would take {duration(needed_s)}"
        )
        return (
            f"The coherences take {duration(self.lab_time_s)} of lab time. "
            f"Qubit 2 to ± {short(self.experiment.plan.target_nm)} nm {outlook}."
        )

    def rows(self, solution_index: int) -> list[tuple[str, str]]:
        return parameter_rows(self.experiment, self.parameters_of(solution_index))

    def to_dict(self) -> dict[str, Any]:
        def plain(estimates: dict[str, Estimate]) -> dict[str, Any]:
            return {key: each.to_dict() for key, each in estimates.items()}

        needed_s = self.time_to_target_s
        return {
            "status": self.status,
            "summary": self.summary,
            "parameters": plain(self.parameters),
            "candidates": [
                {"probability": each.probability, "chi2": each.chi2, "parameters": plain(estimates)}
                for each, estimates in zip(self.fit.solutions, self._estimates, strict=True)
            ],
            "degrees_of_freedom": max(self.fit.problem.degrees_of_freedom, 0),
            "fields": [each.to_dict() for each in self.fields],
            "advice": self.advice or None,
            "hours": self.lab_time_s / 3600,
            "hours_to_target": None if needed_s in (None, math.inf) else (needed_s or 0) / 3600,
            "simulated": self.measurements.simulated,
            "warnings": [notice.to_dict() for notice in self.warnings],
        }

    @prints_anywhere
    def __str__(self) -> str:
        lines = [self.summary + (" (Simulated data.)" if self.measurements.simulated else "")]
        for index, solution in enumerate(self.fit.solutions[:6] if self.has_answer else ()):
            lines.append(
                f"Solution {index + 1}: probability {solution.probability:.1%}, χ² = "
                f"{short(solution.chi2, 3)}"
            )
            lines += [
                f"  {name}: {text}" for name, text in self.rows(index)[: 2 if index else None]
            ]
        lines += filter(None, [self.advice, self.time_text])
        return "\n".join([*lines, *(f"Warning: {notice.message}" for notice in self.warnings)])
