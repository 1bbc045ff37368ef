"""The answer to a localization."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice, Vector
from magloc_core.model.experiment import Experiment
from magloc_core.model.later import may_come_later
from magloc_core.model.measurements import FACTORS, Measurements, Sweep
from magloc_core.model.schema import replaced
from magloc_core.model.wording import point, prints_anywhere, rounded_to, short, with_error
from magloc_core.physics.electron import electron_couplings_kHz
from magloc_core.physics.factors import attenuation_factors
from magloc_core.physics.forward import expected_factors
from magloc_core.solve.inference.budget import BudgetEntry, error_budget, with_bench_errors
from magloc_core.solve.inference.fit import Estimate, Fit
from magloc_core.solve.inference.observations import Observations
from magloc_core.solve.inference.parameters import POSITION, key_for
from magloc_core.solve.inference.posterior import Posterior
from magloc_core.solve.judging.additions import Addition
from magloc_core.solve.judging.describing import budget_rows, parameter_rows
from magloc_core.solve.judging.odd_one_out import OddOne
from magloc_core.solve.judging.sensitivity import Sensitivity, sensitivities_of
from magloc_core.solve.judging.verdicts import Status
from magloc_core.solve.sweeps.dip import DipFit


def _coordinate_texts(position_nm: Vector, error_nm: Vector | None) -> list[str]:
    if error_nm is None:
        return point(position_nm, 5).strip("()").split(", ")
    return [with_error(*pair) for pair in zip(position_nm, error_nm, strict=True)]


REVIEWED_FIELDS = ("warnings", "additions", "odd_one", "weighty_values")
Intervals = tuple[tuple[float, float], ...]


def interval_texts(intervals_nm: Intervals | None) -> list[str]:
    return [
        f"{rounded_to(low, (high - low) / 4)} to {rounded_to(high, (high - low) / 4)}"
        for low, high in intervals_nm or ()
    ]


@dataclass(frozen=True)
class FoundSource:
    """One of several."""

    position_nm: Vector
    error_nm: Vector | None
    spins: float
    interval95_nm: Intervals | None  # over the whole posterior
    own_interval95_nm: Intervals | None = None  # if its candidate is the right one

    def to_dict(self) -> dict[str, Any]:
        return {name: np.array(value).tolist() for name, value in vars(self).items()}

    def coordinate_texts(self) -> list[str]:
        return _coordinate_texts(self.position_nm, self.error_nm)


@dataclass(frozen=True)
class Candidate:
    """With several sources, its own values are those of the first.

    Attributes:
        position_nm: x, y and z, in nm.
        error_nm: Their standard errors in nm, or None if the data have no errors.
        probability: Among the candidates.
        chi2: Of its fit.

    Example:
        best = ml.locate(ideal, data).candidates[0]
        print(best.position_nm, best.error_nm)
    """

    position_nm: Vector
    probability: float
    chi2: float  # without error bars, the sum of the squared relative misfits
    error_nm: Vector | None = None  # the standard deviation of its part of the posterior
    qubit2_position_nm: Vector | None = None
    spins: float | None = None
    spins_error: float | None = None
    sources: tuple[FoundSource, ...] = ()  # in order of x; empty if one is sought
    interval95_nm: Intervals | None = None  # if this candidate is the right one

    def to_dict(self) -> dict[str, Any]:
        values = {name: value for name, value in vars(self).items() if value is not None}
        values["interval95_nm"] = tuple(map(list, self.interval95_nm or ()))
        values["sources"] = tuple(source.to_dict() for source in self.sources)
        return {k: list(v) if isinstance(v, tuple) else v for k, v in values.items() if v != ()}

    def coordinate_texts(self) -> list[str]:
        return _coordinate_texts(self.position_nm, self.error_nm)

    def fitted_texts(self) -> list[str]:
        """What was fitted beside the position."""
        texts = [
            f"source {number} at ({', '.join(source.coordinate_texts())}) nm"
            for number, source in enumerate(self.sources[1:], 2)
        ]
        if self.qubit2_position_nm is not None:
            texts.append(f"qubit 2 at {point(self.qubit2_position_nm)} nm")
        if self.spins is not None:
            texts.append(f"{with_error(self.spins, self.spins_error or 0)} spins")
        return texts


@may_come_later(*REVIEWED_FIELDS)
@dataclass(frozen=True, eq=False)
class Localization:
    """The answer of `locate`.

    Attributes:
        status: "unique", "ambiguous", "underdetermined" or "inconsistent".
        summary: The verdict, as a sentence.
        candidates: Each is a `Candidate`, the likeliest first.
        interval95_nm: For x, y and z, over all candidates, in nm.
        warnings: Each is a `Notice`.
        parameters: Each other fitted value, with its error.
        error_budget: What each cause adds to the error.
        sensitivity: How far each value that was taken as exact would move the answer.
        additions: Richer models that the data ask for. `adopt(experiment)` takes one.
        samples_nm(count): Places from the posterior, of the shape (count, 3), in nm.
        to_dict(): What the command prints with --json.

    Example:
        result = ml.locate(ideal, data)
        print(result.status, result.candidates[0].position_nm)
    """

    status: Status
    summary: str  # the verdict as a sentence
    candidates: tuple[Candidate, ...]  # best first
    interval95_nm: Intervals | None
    warnings: tuple[Notice, ...]
    degrees_of_freedom: int
    experiment: Experiment = field(repr=False)
    measurements: Measurements = field(repr=False)
    # The solver's own records, for the rest of MagLoc. They are not a stable interface.
    observations: Observations = field(repr=False)
    fit: Fit = field(repr=False)
    sweep_fits: dict[Sweep, DipFit] = field(default_factory=dict, repr=False)
    #: To the model, which the data ask for; best first.
    additions: tuple[Addition, ...] = ()
    odd_one: OddOne | None = None  # the file that spoils the fit
    #: The keys of `sensitivity` that exceed the answer's error, if it was checked for them.
    weighty_values: tuple[str, ...] = ()

    @property
    def sensitivity(self) -> dict[str, Sensitivity]:
        """For each value that was taken as exact, and that a lab seldom knows exactly."""
        has_answer = self.status in ("unique", "ambiguous")
        return sensitivities_of(self.fit, self.measurements) if has_answer else {}

    @property
    def posterior(self) -> Posterior | None:
        return self.fit.posterior

    @property
    def parameters(self) -> dict[str, Estimate]:
        """What was fitted beside the best candidate's position, by its key in [uncertain]."""
        return self.parameters_of(0) if self.candidates else {}

    def parameters_of(self, candidate_index: int) -> dict[str, Estimate]:
        if candidate_index not in self._estimates:
            table = self.fit.problem.table
            keys = [k for k in table.reported_keys if k not in table.position_keys]
            self._estimates[candidate_index] = {
                k: self.fit.estimate(k, candidate_index) for k in keys
            }
        return self._estimates[candidate_index]

    @cached_property
    def _estimates(self) -> dict[int, dict[str, Estimate]]:
        return {}

    @cached_property
    def error_budget(self) -> dict[str, BudgetEntry]:
        """The best candidate's error by its causes: "shot_noise", and each uncertain value."""
        table = self.fit.problem.table
        covariance = self.fit.solutions[0].local_covariance if self.candidates else None
        if covariance is None:
            return {}
        causes = {key: table.indices([key]) for key in table.parameters if key != POSITION}
        if self.fit.problem.observations.shared_errors is not None:
            covariance, of_bench = with_bench_errors(self.fit.problem, self.fit.solutions[0].theta)
            for key, columns in of_bench.items():  # the pair's scale is a parameter too
                causes[key] = np.concatenate([causes.get(key, columns[:0]), columns])
        total_nm = float(np.linalg.norm(self.candidates[0].error_nm or ()))
        return error_budget(covariance, table.indices([POSITION]), causes, total_nm)

    def fitted_experiment(self, candidate_index: int = 0) -> Experiment:
        """The experiment with a candidate as its source, and with that fit's other values."""
        fitted = self.fit.problem.experiment_at(self.fit.solutions[candidate_index].theta)
        position_nm = self.candidates[candidate_index].position_nm
        return replaced(fitted, ("source", "position_nm"), position_nm)

    def source_factors(self, candidate_index: int) -> Array:
        """The measured factors (fields used, 4) of the first source's centre, for each spin: what
        its size and any other sources add is taken off."""
        estimate, fitted = self.observations.factors, self.fitted_experiment(candidate_index)
        eta = estimate.eta * self.experiment.source.spins / fitted.source.spins
        if fitted.source.is_point and not fitted.other_sources:
            return eta
        whole = expected_factors(fitted.with_surface(None))
        return (
            eta
            - (whole - attenuation_factors(fitted, fitted.true_position_nm))[estimate.field_index]
        )

    def samples_nm(self, count: int = 4000, source: int = 1) -> Array:
        """Equally weighted positions from the posterior, shape (count, 3); empty if there is
        none."""
        if self.posterior is None:
            return np.empty((0, 3))
        if not 1 <= source <= self.fit.problem.sources:
            raise InputError(f"source: must be from 1 to {self.fit.problem.sources}, not {source}")
        return self.fit.problem.table.values(key_for(POSITION, source), self.posterior.draw(count))

    def interval_texts(self) -> list[str]:
        return interval_texts(self.interval95_nm)

    def named_intervals(self, candidate_index: int = 0) -> dict[str, list[str]]:
        """One candidate's, by words such as " of source 2", which are empty if there is one."""
        candidate = self.candidates[candidate_index] if self.candidates else None
        if candidate is None or not candidate.interval95_nm:
            return {}
        return {
            f" of source {number}": interval_texts(source.own_interval95_nm)
            for number, source in enumerate(candidate.sources, 1)
        } or {"": interval_texts(candidate.interval95_nm)}

    def _factor_errors(self) -> Array:
        return self.observations.factors.error * (1 if self.observations.has_errors else np.nan)

    def factor_columns(self) -> dict[str, Array]:
        """The fitted factors of each field, in the layout of a table of factors."""
        estimate = self.observations.factors
        columns = {"field": estimate.field_index + 1}
        for name, eta, error in zip(FACTORS, estimate.eta.T, self._factor_errors().T, strict=True):
            columns |= (
                {name: eta, f"{name}_err": error} if self.observations.has_errors else {name: eta}
            )
        return columns

    def coupling_columns(self) -> dict[str, Array]:
        """For an electron: how far the best candidate moves each NV's line, in each field."""
        if not (self.candidates and self.observations.is_deer):
            return {}
        fields, place_nm = self.observations.fields_used, np.array(self.candidates[0].position_nm)
        fitted = self.fit.problem.experiment_at(self.fit.solutions[0].theta)
        first, second = np.transpose([electron_couplings_kHz(fitted, place_nm, k) for k in fields])
        return {"field": fields + 1, "a_1_kHz": first.round(2), "a_2_kHz": second.round(2)}

    def to_dict(self) -> dict[str, Any]:
        columns = {name: each.tolist() for name, each in self.coupling_columns().items()}
        couplings = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
        estimate, errors = self.observations.factors, self._factor_errors()
        return {
            "status": self.status,
            "summary": self.summary,
            "candidates": [candidate.to_dict() for candidate in self.candidates],
            "interval95_nm": self.interval95_nm and [list(pair) for pair in self.interval95_nm],
            "degrees_of_freedom": self.degrees_of_freedom,
            "factors": [
                {"field": int(index) + 1, "eta": _finite(eta), "eta_err": _finite(error)}
                for index, eta, error in zip(
                    estimate.field_index, estimate.eta, errors, strict=True
                )
            ],
            **({"couplings": couplings} if self.observations.is_deer else {}),
            "parameters": {key: each.to_dict() for key, each in self.parameters.items()},
            "error_budget": {key: dict(vars(each)) for key, each in self.error_budget.items()},
            "sensitivity": {key: dict(vars(each)) for key, each in self.sensitivity.items()},
            "odd_one_out": self.odd_one and self.odd_one.to_dict(),
            "sensor": self.experiment.sensor and self.experiment.sensor.to_dict(),
            "additions": [addition.to_dict() for addition in self.additions],
            "effective_samples": self.posterior and round(self.posterior.effective_samples),
            "simulated": self.measurements.simulated,
            "warnings": [notice.to_dict() for notice in self.warnings],
        }

    @prints_anywhere
    def __str__(self) -> str:
        lines = [self.summary + (" (Simulated data.)" if self.measurements.simulated else "")]
        for number, candidate in enumerate(self.candidates[:12], 1):
            place = ", ".join(
                f"{a} = {t}" for a, t in zip("xyz", candidate.coordinate_texts(), strict=True)
            )
            details = [f"{place} nm", *candidate.fitted_texts()]
            if self.status != "inconsistent":
                details.append(f"probability {candidate.probability:.1%}")
            if self.observations.has_errors:
                details.append(f"χ² = {short(candidate.chi2, 3)}")
            lines.append(f"  {number}. " + "; ".join(details))
            for whose, texts in self.named_intervals(number - 1).items():
                spans = map(" ".join, zip("xyz", texts, strict=True))
                indent = " " * 5 if len(self.candidates) > 1 else ""
                lines.append(f"{indent}95% intervals{whose}: {', '.join(spans)} nm")
        if len(self.candidates) > 12:
            lines.append(f"  … and {len(self.candidates) - 12} more")
        if rows := parameter_rows(self.experiment, self.parameters):
            lines += ["Also fitted:", *(f"  {name}: {text}" for name, text in rows)]
        if len(rows := budget_rows(self.experiment, self.error_budget)) > 1:
            lines += ["Error budget:", *(f"  {name}: {text}" for name, text in rows)]
        return "\n".join([*lines, *(f"Warning: {notice.message}" for notice in self.warnings)])


def _finite(values: Array) -> list[float | None]:
    return [float(value) if np.isfinite(value) else None for value in values]
