"""The answer to a localization."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from magloc_core.model.basics import Array, Notice, Vector
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import FACTORS, Measurements, Sweep
from magloc_core.model.schema import replaced
from magloc_core.model.wording import point, rounded_to, short, with_error
from magloc_core.solve.inference.observations import Observations
from magloc_core.solve.inference.posterior import Posterior
from magloc_core.solve.sweeps.dip import DipFit

Status = Literal["unique", "ambiguous", "underdetermined", "inconsistent"]


@dataclass(frozen=True)
class Candidate:
    position_nm: Vector
    probability: float
    chi2: float  # without error bars, the sum of the squared relative misfits
    error_nm: Vector | None = None  # the standard deviation of its part of the posterior
    qubit2_position_nm: Vector | None = None
    spins: float | None = None
    spins_error: float | None = None

    def to_dict(self) -> dict[str, Any]:
        values = {name: value for name, value in vars(self).items() if value is not None}
        return {k: list(v) if isinstance(v, tuple) else v for k, v in values.items()}

    def coordinate_texts(self) -> list[str]:
        if self.error_nm is None:
            return point(self.position_nm, 5).strip("()").split(", ")
        return [with_error(*pair) for pair in zip(self.position_nm, self.error_nm, strict=True)]

    def fitted_texts(self) -> list[str]:
        """What was fitted beside the position."""
        texts = []
        if self.qubit2_position_nm is not None:
            texts.append(f"qubit 2 at {point(self.qubit2_position_nm)} nm")
        if self.spins is not None:
            texts.append(f"{with_error(self.spins, self.spins_error or 0)} spins")
        return texts


@dataclass(frozen=True, eq=False)
class Localization:
    status: Status
    summary: str  # the verdict as a sentence
    candidates: tuple[Candidate, ...]  # best first
    interval95_nm: tuple[tuple[float, float], ...] | None
    warnings: tuple[Notice, ...]
    degrees_of_freedom: int
    experiment: Experiment = field(repr=False)
    measurements: Measurements = field(repr=False)
    # The solver's own records, for the rest of MagLoc. They are not a stable interface.
    observations: Observations = field(repr=False)
    parameters: Array = field(repr=False)
    posterior: Posterior | None = field(default=None, repr=False)
    sweep_fits: dict[Sweep, DipFit] = field(default_factory=dict, repr=False)

    def fitted_experiment(self, candidate_index: int = 0) -> Experiment:
        """The experiment with a candidate as its source."""
        candidate, fitted = self.candidates[candidate_index], self.experiment
        if candidate.qubit2_position_nm is not None:
            fitted = replaced(fitted, ("qubits", 1, "position_nm"), candidate.qubit2_position_nm)
        if candidate.spins is not None:
            fitted = replaced(fitted, ("source", "spins"), candidate.spins)
        return replaced(fitted, ("source", "position_nm"), candidate.position_nm)

    def samples_nm(self, count: int = 4000) -> Array:
        """Equally weighted positions from the posterior, shape (count, 3); empty if there is
        none."""
        return np.empty((0, 3)) if self.posterior is None else self.posterior.draw(count)[:, :3]

    def interval_texts(self) -> list[str]:
        return [
            f"{rounded_to(low, (high - low) / 4)} to {rounded_to(high, (high - low) / 4)}"
            for low, high in self.interval95_nm or ()
        ]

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

    def to_dict(self) -> dict[str, Any]:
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
            "simulated": self.measurements.simulated,
            "warnings": [notice.to_dict() for notice in self.warnings],
        }

    def __str__(self) -> str:
        lines = [self.summary + (" (Simulated data.)" if self.measurements.simulated else "")]
        for number, candidate in enumerate(self.candidates[:12], 1):
            place = ", ".join(
                f"{a} = {t}" for a, t in zip("xyz", candidate.coordinate_texts(), strict=True)
            )
            details = [f"{place} nm", *candidate.fitted_texts()]
            details.append(f"probability {candidate.probability:.1%}")
            if self.observations.has_errors:
                details.append(f"χ² = {short(candidate.chi2, 3)}")
            lines.append(f"  {number}. " + "; ".join(details))
        if len(self.candidates) > 12:
            lines.append(f"  … and {len(self.candidates) - 12} more")
        if self.interval95_nm:
            spans = (f"{a} {text}" for a, text in zip("xyz", self.interval_texts(), strict=True))
            lines.append("95% intervals: " + ", ".join(spans) + " nm")
        return "\n".join([*lines, *(f"Warning: {notice.message}" for notice in self.warnings)])


def _finite(values: Array) -> list[float | None]:
    return [float(value) if np.isfinite(value) else None for value in values]
