"""What each label buys: the same sample with its spins of another species, or one electron."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from magloc_core.model.basics import Array, InputError, Progress, no_progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.sample import SPECIES_LABELS, Source
from magloc_core.model.schema import Path, all_replaced, replaced
from magloc_core.model.wording import duration, short
from magloc_core.physics.forward import ForwardModel, Rows
from magloc_core.physics.sample import source_paths
from magloc_core.physics.spins import resonant_tau_ns
from magloc_core.planning.field_search import quiet_fields_near
from magloc_core.planning.precision import expected_error_nm, time_budget
from magloc_core.planning.protocol_design import ProtocolDesign
from magloc_core.pulses.catalogue import NoQuietSetting

LABELS = ("1H", "19F", "13C", "2H", "31P", "15N")
#: The nuclei to compare with, where the experiment's own source is an electron.
PROTEIN = Source("1H", 600, linewidth_kHz=20, line="lorentzian", radius_nm=0)


@dataclass(frozen=True)
class LabelProspect:
    species: str
    tau_ns: float  # resonant, in the first field; for an electron, that of its longest-played echo
    surface_over_source: float  # the ratio of their χ, over the planned settings
    error_nm: float | None  # after the plan's hours; None at a blind spot
    floor_nm: float | None
    hours: float | None  # to the plan's target; None if no time reaches it

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))


def compare_labels(
    experiment: Experiment, position_nm: ArrayLike, progress: Progress = no_progress
) -> list[LabelProspect]:
    """The plan for each species, with the source's own spin count, size and line.

    Each label would need its own tuned fields, so the NVs' nitrogen is left out. With
    programs, one electron at the same place comes last. If the source is that electron, the nuclei
    are those of a small protein.

    Args:
        experiment: The setup.
        position_nm: Where the source is expected, as x, y and z in nm.

    Example:
        hours = {each.species: each.hours for each in ml.compare_labels(experiment, (1, 0, 6))}
    """
    position_nm = np.asarray(position_nm, float)
    of_electron = []
    if experiment.plays_programs and not experiment.fits_displacement:
        of_electron = [_electron_prospect(with_electron_label(experiment), position_nm)]
    if experiment.seeks_electron:
        experiment = _with_source(experiment, PROTEIN)
    prospects = []
    if experiment.plays_programs:
        names = ("nitrogen", "hyperfine_MHz", "quadrupole_MHz")
        without: dict[Path, Any] = {("qubits", q, name): None for q in (0, 1) for name in names}
        without["readout", "photons_per_shot"] = experiment.readout.light[0]
        experiment = all_replaced(experiment, without)
    for index, species in enumerate(LABELS):
        progress(index / len(LABELS))
        plain = experiment.for_planning().with_uncertainty("source.gamma_MHz_per_T", None)
        changes: dict[Path, Any] = {
            (*path, name): value
            for path in source_paths(plain)
            for name, value in (("species", species), ("gamma_MHz_per_T", None), ("spin_j", 0.5))
        }
        prospects.append(_prospect(all_replaced(plain, changes), position_nm))
    return prospects + of_electron


def _with_source(experiment: Experiment, source: Source) -> Experiment:
    """The old source's errors and ranges go with it."""
    keys = [key for key in experiment.physical_paths if key.startswith("source.")]
    placed = dataclasses.replace(source, position_nm=experiment.source.position_nm)
    plain = experiment.with_uncertainties(dict.fromkeys(keys))
    search = dataclasses.replace(plain.search, sources=1)
    return dataclasses.replace(plain, source=placed, other_sources=(), search=search)


def with_electron_label(experiment: Experiment) -> Experiment:
    """With one electron in place of the source, and each field moved to one that suits it."""
    if experiment.seeks_electron:
        return experiment
    labelled = _with_source(experiment, Source("electron", 1))
    for index, field in enumerate(labelled.fields):
        if field.odmr_MHz is None:
            moved = quiet_fields_near(labelled, field, None)[0].field
            labelled = replaced(labelled, ("fields", index), moved)
    return labelled


def _electron_prospect(experiment: Experiment, position_nm: Array) -> LabelProspect:
    try:
        error_nm = float(expected_error_nm(experiment, position_nm))
        budget = time_budget(experiment, position_nm)
    except InputError:
        return LabelProspect("electron", 0.0, 0.0, None, None, None)
    tau_ns = float(budget.settings.tau_ns[budget.shares.argmax()])
    hours = budget.hours if budget.target_nm == experiment.plan.target_nm else None
    error = error_nm if np.isfinite(error_nm) else None
    return LabelProspect("electron", tau_ns, 0.0, error, budget.floor_nm, hours)


def _prospect(experiment: Experiment, position_nm: Array) -> LabelProspect:
    tau_ns = float(resonant_tau_ns(experiment)[0])
    try:
        design = ProtocolDesign(experiment)
    except NoQuietSetting:
        return LabelProspect(experiment.source.species, tau_ns, 0.0, None, None, None)
    with np.errstate(all="ignore"):
        sensitivities = design.sensitivities(position_nm[None])
    settings = design.choices.settings[sensitivities.chosen[0]]
    of_surface = ForwardModel(
        experiment.without_sources(), Rows.of_coherences(settings)
    ).attenuations({})
    error_nm = float(expected_error_nm(experiment, position_nm))
    try:
        budget = time_budget(experiment, position_nm)
    except InputError:
        budget = None
    reaches = budget is not None and budget.target_nm == experiment.plan.target_nm
    return LabelProspect(
        species=experiment.source.species,
        tau_ns=tau_ns,
        surface_over_source=float(of_surface.sum() / (sensitivities.chi.sum() + 1e-300)),
        error_nm=error_nm if np.isfinite(error_nm) else None,
        floor_nm=None if budget is None else budget.floor_nm,
        hours=budget.hours if budget and reaches else None,
    )


def label_columns(prospects: list[LabelProspect]) -> dict[str, list[str]]:
    """As a person would read them."""

    def number(value: float | None) -> str:
        return "–" if value is None else short(value, 2)

    return {
        "Label": [
            (SPECIES_LABELS | {"electron": "One electron"})[each.species] for each in prospects
        ],
        "τ (ns)": [f"{each.tau_ns:.0f}" for each in prospects],
        "Surface χ / source χ": [number(each.surface_over_source) for each in prospects],
        "Error (nm)": [number(each.error_nm) for each in prospects],
        "Floor (nm)": [number(each.floor_nm) for each in prospects],
        "Time to target": [
            "not by this plan" if each.hours is None else duration(3600 * each.hours)
            for each in prospects
        ],
    }
