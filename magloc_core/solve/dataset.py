"""From tables and sweeps to the rows that are fitted."""

from dataclasses import dataclass

from magloc_core.model.basics import InputError, Notice, Progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import Measurements, Sweep
from magloc_core.solve.inference.observations import Observations, combined
from magloc_core.solve.sweeps.dip import DipFit
from magloc_core.solve.sweeps.joint import fit_sweeps

#: The names of the values that leave alone how factors turn into coherences.
_GEOMETRIC = ("position_nm", "axis", "direction", "spins", "range_nm", "radius_nm")


@dataclass(frozen=True, eq=False)
class Dataset:
    observations: Observations
    notices: list[Notice]
    sweep_fits: dict[Sweep, DipFit]


def has_known_weights(experiment: Experiment) -> bool:
    is_geometric = all(key.endswith(_GEOMETRIC) for key in experiment.uncertainties)
    return is_geometric and experiment.surface is None


def dataset_of(
    experiment: Experiment,
    measurements: Measurements,
    progress: Progress,
    keep_points: bool = False,
) -> Dataset:
    parts = [part for part in measurements.parts if part.used.any()]
    sweeps = [part for part in parts if isinstance(part, Sweep) and part.enabled]
    tables = [part for part in parts if not isinstance(part, Sweep)]
    blocks = [Observations.of_table(experiment, table) for table in tables]
    notices = [notice for table in tables for notice in table.notices]
    fits: list[DipFit] = []
    can_summarise = has_known_weights(experiment) and not keep_points
    if sweeps:
        fits, block, from_fits = fit_sweeps(experiment, sweeps, not can_summarise, progress)
        blocks.insert(0, block)
        notices += from_fits
    if not blocks:
        raise InputError("there are no measurements, or all are switched off")
    observations, from_merging = combined(blocks, can_summarise)
    return Dataset(observations, notices + from_merging, dict(zip(sweeps, fits, strict=True)))
