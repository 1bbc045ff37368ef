"""Fitted values and error budgets in words."""

from collections.abc import Mapping

import numpy as np

from magloc_core.model.experiment import Experiment
from magloc_core.model.field import Field
from magloc_core.model.geometry import to_angles
from magloc_core.model.measurements import COUPLING_ERROR, DRIVE_ERROR, LINE_ERROR
from magloc_core.model.qubit import Qubit
from magloc_core.model.readout import Readout
from magloc_core.model.sample import Coupling, Source, Surface
from magloc_core.model.schema import Param, params_of
from magloc_core.model.wording import rounded_to, short, with_error
from magloc_core.solve.inference.budget import SHOT_NOISE, BudgetEntry
from magloc_core.solve.inference.fit import Estimate

_SECTIONS = {
    "qubit": Qubit,
    "field": Field,
    "source": Source,
    "surface": Surface,
    "coupling": Coupling,
    "readout": Readout,
}
_CAUSES = {
    SHOT_NOISE: "Shot noise",
    DRIVE_ERROR: "Pulse strength",
    LINE_ERROR: "Pulse frequency",
    COUPLING_ERROR: "The gates' coupling",
}
_OWN_VALUES = ("position_nm", "spins", "radius_nm", "shape")


def parameter_name(experiment: Experiment, key: str) -> str:
    """Such as "Qubit 1 T₂"."""
    if key in _CAUSES:
        return _CAUSES[key]
    *owner, name = key.split(".")
    label = spec_of(key).label
    if owner == ["source"] and experiment.search.sources > 1 and name in _OWN_VALUES:
        owner.append("1")
    if len(owner) == 1 and owner != ["surface"]:
        return label
    is_symbol = not label[:2].isalpha()
    return f"{' '.join(owner).capitalize()} {label if is_symbol else label[0].lower() + label[1:]}"


def spec_of(key: str) -> Param:
    """The label, unit and kind of the value that a key such as "qubit.1.t2_us" names."""
    owner, *_, name = key.split(".")
    return params_of(_SECTIONS[owner])[name]


def estimate_text(key: str, estimate: Estimate) -> str:
    """A fitted value with its standard error and unit. An error of None counts as 0.

    A direction is given as two angles with one error, √((σx² + σy² + σz²)/2) in degrees. A vector
    has an error for each component. A positive number whose error exceeds it has a lopsided
    posterior, so its 95% interval is given instead, to two digits.
    """
    spec = spec_of(key)
    errors = np.broadcast_to(estimate.error or 0.0, np.shape(estimate.value))
    if spec.kind == "direction":
        # The components' variances add up to those of two angles, so this is the error of each.
        error_deg = float(np.degrees(np.sqrt(np.sum(errors**2) / 2)))
        polar, azimuth = (rounded_to(angle, error_deg) for angle in to_angles(estimate.value))
        within = f" ± {rounded_to(error_deg, error_deg)}°" if error_deg else ""
        return f"θ {polar}°, azimuth {azimuth}°{within}"
    if spec.kind == "vector":
        return f"({', '.join(map(with_error, estimate.value, errors))}) {spec.unit}"
    if spec.positive and errors > estimate.value and estimate.interval95:
        low, high = (short(end, 2) for end in estimate.interval95)
        return f"{low} to {high} {spec.unit}".strip()
    return f"{with_error(estimate.value, float(errors))} {spec.unit}".strip()


def parameter_rows(
    experiment: Experiment, parameters: Mapping[str, Estimate]
) -> list[tuple[str, str]]:
    return [
        (parameter_name(experiment, key), estimate_text(key, estimate))
        for key, estimate in parameters.items()
    ]


def budget_rows(experiment: Experiment, budget: Mapping[str, BudgetEntry]) -> list[tuple[str, str]]:
    return [
        (parameter_name(experiment, key), f"{short(entry.error_nm, 2)} nm, {entry.share:.0%}")
        for key, entry in budget.items()
    ]
