"""Fitted values and error budgets in words."""

from collections.abc import Mapping

import numpy as np

from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import to_angles
from magloc_core.model.schema import spec_at
from magloc_core.model.wording import rounded_to, short, with_error
from magloc_core.solve.inference.budget import SHOT_NOISE, BudgetEntry
from magloc_core.solve.inference.fit import Estimate

_OWNERS = {"qubits": "Qubit", "fields": "Field"}


def parameter_name(experiment: Experiment, key: str) -> str:
    """Such as "Qubit 1 T₂"."""
    if key == SHOT_NOISE:
        return "Shot noise"
    path = experiment.physical_paths[key]
    label = spec_at(experiment, path).label
    if len(path) == 2:
        return label
    is_symbol = not label[:2].isalpha()
    return f"{_OWNERS[str(path[0])]} {int(path[1]) + 1} {label if is_symbol else label.lower()}"


def _estimate_text(experiment: Experiment, key: str, estimate: Estimate) -> str:
    spec = spec_at(experiment, experiment.physical_paths[key])
    errors = np.broadcast_to(estimate.error or 0.0, np.shape(estimate.value))
    if spec.kind == "direction":
        error_deg = float(np.degrees(np.sqrt(np.sum(errors**2) / 2)))
        polar, azimuth = (rounded_to(angle, error_deg) for angle in to_angles(estimate.value))
        within = f" ± {rounded_to(error_deg, error_deg)}°" * bool(error_deg)
        return f"θ {polar}°, azimuth {azimuth}°{within}"
    if spec.kind == "vector":
        return f"({', '.join(map(with_error, estimate.value, errors))}) {spec.unit}"
    return f"{with_error(estimate.value, float(errors))} {spec.unit}".strip()


def parameter_rows(
    experiment: Experiment, parameters: Mapping[str, Estimate]
) -> list[tuple[str, str]]:
    return [
        (parameter_name(experiment, key), _estimate_text(experiment, key, estimate))
        for key, estimate in parameters.items()
    ]


def budget_rows(experiment: Experiment, budget: Mapping[str, BudgetEntry]) -> list[tuple[str, str]]:
    return [
        (parameter_name(experiment, key), f"{short(entry.error_nm, 2)} nm, {entry.share:.0%}")
        for key, entry in budget.items()
    ]
