"""Whether an experiment can reach its target in its lab time, why, and what would help."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from magloc_core.campaign.outlook import outlook_of
from magloc_core.model.basics import Array, InputError, Progress, no_progress
from magloc_core.model.experiment import QUBIT_2_POSITION, Experiment
from magloc_core.model.geometry import as_vector, length
from magloc_core.model.schema import Path, all_replaced
from magloc_core.model.wording import duration, sentence, short
from magloc_core.planning.bench_cautions import hardware_notices
from magloc_core.planning.labels import with_electron_label
from magloc_core.planning.precision import expected_error_nm, time_budget
from magloc_core.simulation.playing import with_true_nvs

Verdict = Literal["within_reach", "marginal", "out_of_reach"]
_SPREAD = (
    1.72  # of a run's time about its forecast, each way; nine in ten simulated runs lie within
)
_FIXED_SPREAD = 1.25  # likewise for a fixed plan
_CLEARLY = 1.5  # out of reach takes a range that starts at so many times the lab time
_NEAR_FLOOR = 0.85  # of the target: above it, the uncertain values decide the time
_MOST_ERROR_SHARE = 0.25  # of the distance to the nearer NV; so large an error is no position
_WORTH_SAYING = 0.75  # a remedy leaves at most this share of the time
_SHALLOWEST_NM = 3.0  # pairs nearer to the surface seldom keep their charge
_NARROW_LINE_KHZ = 1.0  # of decoupled or dilute spins
_CALIBRATED_NM = 0.05  # qubit 2's error along each axis, after a calibration under oil
#: It gives about three times the projection noise, and takes far longer than a plain readout.
_SPIN_TO_CHARGE = {"photons_per_shot": 3.5, "contrast": 0.5, "overhead_us": 300.0}


@dataclass(frozen=True)
class Remedy:
    lever: str  # "electron", "label", "readout", "depth", "line" or "sensor"
    change: str
    hours_low: float
    hours_high: float

    @property
    def hours_text(self) -> str:
        return _range_text(self.hours_low, self.hours_high)


@dataclass(frozen=True)
class Feasibility:
    """The verdict on a whole run, against the plan's target and lab time.

    Attributes:
        verdict: "within_reach", "marginal" or "out_of_reach".
        hours_low: With `hours_high`, the range of lab time to the target. None if there is none.
        best_nm: The error after the lab time, in nm.
        because: The main reason, as a sentence.
        remedies: Each has `lever`, `change`, `hours_low` and `hours_high`.
        to_dict(): What the command prints with --json.

    Example:
        print(ml.feasibility(experiment, with_remedies=False).verdict)
    """

    verdict: Verdict
    hours_low: float | None  # to the target; None if no time reaches it
    hours_high: float | None
    best_nm: float | None  # the error after the lab time; None if there would be no position
    because: str  # the main reason, as a sentence
    summary: str
    remedies: tuple[Remedy, ...] = ()  # the quickest first; none if it is within reach

    @property
    def hours_text(self) -> str:
        if self.hours_low is None or self.hours_high is None:
            return ""
        return _range_text(self.hours_low, self.hours_high)

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"remedies": [vars(each) for each in self.remedies]}

    def __str__(self) -> str:
        hours = [f"It takes {self.hours_text}."] if self.hours_text else []
        remedies = [f"  {each.change}: {each.hours_text}" for each in self.remedies]
        head = " ".join([self.summary, *hours, self.because])
        return "\n".join([head, *(["What would help:"] if remedies else []), *remedies])


class _Forecast(NamedTuple):
    hours: float  # the middle of the range; infinite if no time reaches the target
    spread: float
    best_nm: float
    because: str


def feasibility(
    experiment: Experiment,
    position_nm: ArrayLike | None = None,
    *,
    with_remedies: bool = True,
    progress: Progress = no_progress,
) -> Feasibility:
    """Whether a run would find a source at `position_nm`, by default the stated one.

    The forecast counts calibrations, turns of the magnet and gates, and the faults of [bench].
    An experiment that no run can take, as with ideal pulses, is judged by its fixed plan.

    The range of hours is the forecast divided and multiplied by its spread. The target is within
    reach if the upper end fits in the plan's hours, and out of reach if the lower end exceeds 1.5
    times them. Otherwise it is marginal.

    Args:
        experiment: The setup.
        position_nm: Where the source is expected, as x, y and z in nm.
        with_remedies: Whether to try each change that might help, which takes several times as
            long.

    Example:
        print(ml.feasibility(experiment))
    """
    place_nm = experiment.true_position_nm if position_nm is None else np.array(position_nm, float)
    found, plan = _forecast(experiment, place_nm), experiment.plan
    low, high = found.hours / found.spread, found.hours * found.spread
    goal = f"±\u00a0{short(plan.target_nm, 3)}\u00a0nm in {duration(3600 * plan.hours)}"
    verdict: Verdict = "marginal"
    summary = f"It may or may not reach {goal}."
    if high <= plan.hours:
        verdict, summary = "within_reach", f"Yes, {goal} is within reach."
    elif low > _CLEARLY * plan.hours:
        verdict, summary = "out_of_reach", f"No, {goal} is out of reach."
    elif low > plan.hours:
        summary = f"It will probably not reach {goal}."
    wants_remedies = with_remedies and verdict != "within_reach"
    distance_nm = float(length(place_nm - experiment.qubit_positions_nm).min())
    return Feasibility(
        verdict=verdict,
        hours_low=low if math.isfinite(low) else None,
        hours_high=high if math.isfinite(high) else None,
        best_nm=found.best_nm if found.best_nm < _MOST_ERROR_SHARE * distance_nm else None,
        because=found.because,
        summary=summary,
        remedies=_remedies(experiment, place_nm, found.hours, progress) if wants_remedies else (),
    )


def _range_text(low_h: float, high_h: float) -> str:
    low, high = (duration(3600 * each, digits=2).split() for each in (low_h, high_h))
    if low_h >= 1 and high[1] == "h":  # not "100 min to 5 h"
        low = [short(low_h, 2), "h"]
    return f"{' '.join(low[:1] if low[1] == high[1] else low)} to {' '.join(high)}"


def _forecast(experiment: Experiment, place_nm: Array) -> _Forecast:
    """Of a whole run; or of the fixed plan, with ideal pulses or an unknown displacement."""
    if not experiment.plays_programs or experiment.fits_displacement:
        return _of_fixed_plan(experiment, place_nm)
    for notice in hardware_notices(experiment):
        return _Forecast(math.inf, _SPREAD, math.inf, notice.message)
    outlook, plan = outlook_of(with_true_nvs(experiment), place_nm), experiment.plan
    distance_nm = length(place_nm - experiment.qubit_positions_nm).min()
    if not outlook.has_fields:
        because = "No field within the magnet's range and reach leaves both NVs usable."
    elif outlook.is_set_by_visits:
        because = "Most of that time goes to turning the magnet, and to calibrating in each field."
    elif outlook.floor_nm > _NEAR_FLOOR * plan.target_nm and not outlook.is_faint:
        because = (
            f"The values that are uncertain leave ±\u00a0{short(outlook.floor_nm, 2)}\u00a0nm "
            "after any time."
        )
    elif outlook.is_faint:
        because = (
            f"The source is too faint, {short(distance_nm, 2)}\u00a0nm from the nearer NV. Its "
            f"clearest signal takes {duration(outlook.noticing_s, digits=2)} just to equal the "
            "shot noise."
        )
    else:
        because = "Most of that time goes to counting photons."
    return _Forecast(outlook.run_s / 3600, _SPREAD, outlook.best_nm, because)


def _of_fixed_plan(experiment: Experiment, place_nm: Array) -> _Forecast:
    try:
        budget = time_budget(experiment, place_nm)
    except InputError as error:
        return _Forecast(math.inf, _FIXED_SPREAD, math.inf, sentence(error))
    best_nm, plan = float(expected_error_nm(experiment, place_nm)), experiment.plan
    if budget.target_nm > plan.target_nm:
        floor = f"±\u00a0{short(budget.floor_nm, 2)}\u00a0nm"
        because = f"The values that are uncertain leave {floor} after any time."
        return _Forecast(math.inf, _FIXED_SPREAD, best_nm, because)
    hours = budget.hours + len(experiment.fields) * (plan.turn_s + plan.lines_s) / 3600
    because = "That is the fixed plan in the stated fields, with one turn of the magnet for each."
    return _Forecast(hours, _FIXED_SPREAD, best_nm, because)


def _remedies(
    experiment: Experiment, place_nm: Array, hours: float, progress: Progress
) -> tuple[Remedy, ...]:
    """The single changes that save enough, the quickest first. If none of them could end within
    the lab time, a still shallower pair that could is added: for this source, and for an electron.
    """

    def helping(changes: Iterator[tuple[str, str, Experiment]]) -> Iterator[Remedy]:
        for lever, change, changed in changes:
            progress(0.5)
            better = _forecast(changed, place_nm)
            if better.hours < _WORTH_SAYING * hours:
                low, high = better.hours / better.spread, better.hours * better.spread
                yield Remedy(lever, change, low, high)

    def is_enough(remedy: Remedy) -> bool:
        return remedy.hours_low <= experiment.plan.hours

    found = list(helping(_changes(experiment, place_nm)))
    if not any(map(is_enough, found)):
        labelled = {"": experiment}
        if _could_take_an_electron(experiment):
            labelled[", and one electron as the label"] = with_electron_label(experiment)
        for words, each in labelled.items():
            found += islice(filter(is_enough, helping(_ever_shallower(each, place_nm, words))), 1)
    return tuple(sorted(found, key=lambda each: each.hours_low))


def _could_take_an_electron(experiment: Experiment) -> bool:
    is_run = experiment.plays_programs and not experiment.fits_displacement
    return is_run and not experiment.seeks_electron


def _ever_shallower(
    experiment: Experiment, place_nm: Array, further_words: str
) -> Iterator[tuple[str, str, Experiment]]:
    """Each pair is half as deep as the one before."""
    while shallower := next(_shallower(experiment, place_nm), None):
        lever, change, experiment = shallower
        yield lever, change + further_words, experiment


def _changes(experiment: Experiment, place_nm: Array) -> Iterator[tuple[str, str, Experiment]]:
    """What a lab could really change, each as (lever, description, changed experiment).

    Only an experiment that a run can take is offered the first two, and only one for nuclei is
    offered "electron", "line" and "label".

        electron   one electron spin in place of the nuclei
        readout    _SPIN_TO_CHARGE for both NVs, in place of any light of their own
        line       a linewidth of exactly _NARROW_LINE_KHZ, if the stated one is wider
        label      ¹⁹F, if the source and the surface are both ¹H; it includes the change "line"
        depth      the pair of `_shallower`
        sensor     qubit 2's error at _CALIBRATED_NM, if it has a larger one on any axis, or a range
    """
    source = experiment.source
    if _could_take_an_electron(experiment):
        yield (
            "electron",
            "One electron spin as the label, in the same place",
            with_electron_label(experiment),
        )
    if experiment.plays_programs and not experiment.fits_displacement:
        readout: dict[Path, Any] = {("readout", k): v for k, v in _SPIN_TO_CHARGE.items()}
        readout |= {
            ("qubits", q, k): None for q in (0, 1) for k in ("photons_per_shot", "contrast")
        }
        yield "readout", "Spin-to-charge readout", all_replaced(experiment, readout)
    if not experiment.seeks_electron:
        narrow = experiment
        if source.linewidth_kHz > _NARROW_LINE_KHZ:
            narrow = all_replaced(
                experiment.with_uncertainty("source.linewidth_kHz", None),
                {("source", "linewidth_kHz"): _NARROW_LINE_KHZ},
            )
            yield "line", f"A line of {_NARROW_LINE_KHZ:g} kHz, by decoupling", narrow
        if experiment.surface is not None and experiment.surface.species == source.species == "1H":
            change = "As many ¹⁹F spins as the label, away from the surface's protons"
            change += "" if narrow is experiment else f", with a line of {_NARROW_LINE_KHZ:g} kHz"
            yield "label", change, all_replaced(narrow, {("source", "species"): "19F"})
    yield from _shallower(experiment, place_nm)
    doubt = experiment.uncertainties.get(QUBIT_2_POSITION)
    if doubt is not None and np.max(doubt.error or np.inf) > _CALIBRATED_NM:
        change = f"A calibrated sensor, with qubit 2 known to {_CALIBRATED_NM:g} nm"
        yield "sensor", change, experiment.with_uncertainty(QUBIT_2_POSITION, _CALIBRATED_NM)


def _shallower(experiment: Experiment, place_nm: Array) -> Iterator[tuple[str, str, Experiment]]:
    """The change that raises both NVs alike to half their depth, if that is a rise.

    The depth runs from the higher NV up to the surface, or to the source if that is lower. With no
    surface, the floor of the search box stands for it. The new depth is rounded to whole nm, and is
    at least _SHALLOWEST_NM.
    """
    qubits_nm = experiment.qubit_positions_nm
    (_, _, box_floor_nm), _ = experiment.box_nm
    _, _, source_z_nm = place_nm
    _, _, qubits_z_nm = qubits_nm.T
    surface_nm = experiment.surface.z_nm if experiment.surface else box_floor_nm
    depth_nm = min(surface_nm, source_z_nm) - qubits_z_nm.max()
    if (new_depth_nm := max(round(depth_nm / 2), _SHALLOWEST_NM)) < depth_nm:
        rise_nm = np.array([0, 0, depth_nm - new_depth_nm])
        raised = tuple(
            dataclasses.replace(qubit, position_nm=as_vector(at_nm + rise_nm))
            for qubit, at_nm in zip(experiment.qubits, qubits_nm, strict=True)
        )
        change = f"A pair {new_depth_nm:g} nm deep, with the same T₂"
        yield "depth", change, all_replaced(experiment, {("qubits",): raised})
