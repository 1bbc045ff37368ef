"""What would shorten a plan most."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from magloc_core.model.basics import Array, InputError, Progress, no_progress, within
from magloc_core.model.experiment import Experiment
from magloc_core.model.field import Field
from magloc_core.model.geometry import as_vector
from magloc_core.model.sample import SPECIES_LABELS
from magloc_core.model.schema import Path, all_replaced, replaced
from magloc_core.model.wording import duration, short
from magloc_core.planning.field_map import spare_direction
from magloc_core.planning.labels import compare_labels
from magloc_core.planning.precision import time_budget
from magloc_core.planning.tuning import tune_fields
from magloc_core.simulation.lines import with_simulated_lines

_SHORT_OVERHEAD_US = 3.0  # about what the laser needs to read an NV and reset it
_SHALLOWER_SHARE = 0.2  # of the depth; a modest change, since the time falls steeply with it
_TARGET_TOLERANCE = 1.05  # a change counts only if its floor raises the target by less than this


class _Change(NamedTuple):
    lever: str
    words: str
    make: Callable[[], Experiment]  # it may be slow, or raise an InputError


@dataclass(frozen=True)
class Saving:
    lever: str  # "depth", "readout", "t2", "field", "lines", "label", "electron" or "target"
    change: str
    hours: float
    factor: float  # the plan's own hours over these

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))


def rank_savings(
    experiment: Experiment, position_nm: ArrayLike, *, progress: Progress = no_progress
) -> list[Saving]:
    """The plan made again with one thing improved at a time, the best of each lever, best first.
    Each reaches the same error as the plan itself, except the looser target.

    Args:
        experiment: The setup.
        position_nm: Where the source is expected, as x, y and z in nm.

    Example:
        print(ml.rank_savings(ideal, (1, 2, 5))[0].change)
    """
    position = np.asarray(position_nm, dtype=float)
    # The plan takes the first tenth of the progress, the labels the last, and the changes the rest.
    plan = time_budget(experiment, position, progress=within(progress, 0, 0.1))
    is_at_floor = plan.target_nm > experiment.plan.target_nm  # a looser target is then no saving
    experiment = replaced(experiment, ("plan", "target_nm"), plan.target_nm)
    changes = list(_changes(experiment, position, within(progress, 0.5, 0.5)))
    changes = [each for each in changes if not (is_at_floor and each.lever == "target")]
    found = []
    for done, change in enumerate(changes):
        fraction = 0.1 + 0.8 * done / len(changes)
        waiting = within(progress, fraction, fraction)
        try:
            changed = change.make()
            budget = time_budget(changed, position, progress=waiting)
        except InputError:  # such as a field in which the NVs are unusable
            continue
        if budget.target_nm <= _TARGET_TOLERANCE * changed.plan.target_nm:
            found.append(
                Saving(change.lever, change.words, budget.hours, plan.hours / budget.hours)
            )
    if not experiment.seeks_electron:
        found += _best_label(experiment, position, plan.hours, within(progress, 0.9, 1))
    # The longest come first, so each lever's shortest is the one that stays in the dictionary.
    best = {each.lever: each for each in sorted(found, key=lambda each: -each.hours)}
    return sorted(best.values(), key=lambda each: each.hours)


def _changes(experiment: Experiment, position_nm: Array, progress: Progress) -> Iterator[_Change]:
    """The improvements to try, one at a time, for a source at `position_nm`. By their lever:

        depth     both NVs raised by _SHALLOWER_SHARE of the higher one's depth, to one digit
        readout   three times the photons, or with no photon count half the noise factor, down to 1
        readout   an overhead of _SHORT_OVERHEAD_US, if it is longer now
        t2        twice each T₂ that is stated
        target    twice the target error
        lines     simulated lines in fields that lack them, if a direction or position is uncertain
        field     on a real pair, tuned fields
        field     with ideal pulses, one more direction, or all fields half or twice as strong

    The depth runs up to the surface, or to the source if there is no surface. The factors of two
    and three are round examples, which each change's words state. A change of depth, readout or T₂
    is left out if it would improve nothing.
    """

    def change(lever: str, words: str, values: dict[Path, Any]) -> _Change:
        return _Change(lever, words, lambda: all_replaced(experiment, values))

    qubits_nm = experiment.qubit_positions_nm
    readout = experiment.readout
    ceiling_nm = experiment.surface.z_nm if experiment.surface else position_nm[2]
    depth_nm = ceiling_nm - qubits_nm[:, 2].max()
    rise_nm = float(f"{_SHALLOWER_SHARE * depth_nm:.1g}")  # rounded to one digit
    if rise_nm > 0:
        raised: dict[Path, Any] = {
            ("qubits", index, "position_nm"): as_vector(place + np.array([0, 0, rise_nm]))
            for index, place in enumerate(qubits_nm)
        }
        yield change("depth", f"NVs {short(rise_nm)} nm shallower", raised)
    if (photons := readout.photons_per_shot) is not None:
        brighter: dict[Path, Any] = {("readout", "photons_per_shot"): 3 * photons}
        yield change("readout", f"Three times the photons: {short(3 * photons)} a shot", brighter)
    elif readout.noise_factor > 1:
        noise = max(readout.noise_factor / 2, 1)
        yield change("readout", f"Readout noise {noise:g}×", {("readout", "noise_factor"): noise})
    if readout.overhead_us > _SHORT_OVERHEAD_US:
        words = f"An overhead of {_SHORT_OVERHEAD_US:g} µs a shot"
        yield change("readout", words, {("readout", "overhead_us"): _SHORT_OVERHEAD_US})
    longer: dict[Path, Any] = {
        ("qubits", index, "t2_us"): 2 * qubit.t2_us
        for index, qubit in enumerate(experiment.qubits)
        if qubit.t2_us
    }
    if longer:
        yield change("t2", "Twice the T₂", longer)
    looser_nm = 2 * experiment.plan.target_nm
    yield change(
        "target", f"A target of {short(looser_nm, 2)} nm", {("plan", "target_nm"): looser_nm}
    )
    unlined = [k for k, field in enumerate(experiment.fields) if field.odmr_MHz is None]
    if unlined and any(path[-1] in ("direction", "position_nm") for path in _doubted(experiment)):
        words = "Measuring each field's lines and pair coupling first"
        yield _Change("lines", words, lambda: with_simulated_lines(experiment, unlined, None))
    if experiment.plays_programs:
        yield _Change(
            "field",
            "Tuned fields",
            lambda: tune_fields(experiment, position_nm, progress=progress).experiment,
        )
        return
    spare = Field(as_vector(spare_direction(experiment)), experiment.fields[0].strength_mT)
    yield _Change("field", "One more field direction", lambda: experiment.with_field(spare))
    for share, words in ((0.5, "Fields half as strong"), (2, "Fields twice as strong")):
        fields = tuple(
            dataclasses.replace(field, strength_mT=share * field.strength_mT, odmr_MHz=None)
            for field in experiment.fields
        )
        yield change("field", words, {("fields",): fields})


def _doubted(experiment: Experiment) -> list[Path]:
    return [experiment.physical_paths[key] for key in experiment.uncertainties]


def _best_label(
    experiment: Experiment, position_nm: Array, hours: float, progress: Progress
) -> list[Saving]:
    """Labels are compared without the nitrogen, so their ratio is applied to the plan's hours."""
    times = {each.species: each.hours for each in compare_labels(experiment, position_nm, progress)}
    of_electron = times.pop("electron", None)
    found = (
        [Saving("electron", "One electron as the label", of_electron, hours / of_electron)]
        if of_electron
        else []
    )
    own = times.pop(experiment.source.species, None) or hours
    species = min(times, key=lambda name: times[name] or math.inf)
    if (least := times[species]) is None:
        return found
    words = f"As many spins of {SPECIES_LABELS[species]}"
    return [*found, Saving("label", words, hours * least / own, own / least)]


def saving_columns(savings: list[Saving]) -> dict[str, list[str]]:
    """As a person would read them."""

    def gain(factor: float) -> str:
        if abs(factor - 1) < 0.05:
            return "about the same"
        return f"{short(factor, 2)}× shorter" if factor > 1 else f"{short(1 / factor, 2)}× longer"

    return {
        "With": [each.change for each in savings],
        "It takes": [duration(3600 * each.hours) for each in savings],
        "Beside the plan": [gain(each.factor) for each in savings],
    }
