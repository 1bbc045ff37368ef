"""Whether one file spoils a poor fit, and which label would mend it."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from magloc_core.model.basics import InputError, Notice, Progress, no_progress, within
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import (
    COHERENCE_LABELS,
    COHERENCES,
    CountTable,
    FactorTable,
    Measurements,
    Part,
    Sweep,
    relabelled,
)
from magloc_core.model.wording import listed, point
from magloc_core.physics.forward import sensitivities
from magloc_core.physics.spins import resonant_tau_ns
from magloc_core.solve.dataset import dataset_of, with_spectra
from magloc_core.solve.inference.fit import Fit
from magloc_core.solve.inference.goodness import fits
from magloc_core.solve.inference.minima import Minima
from magloc_core.solve.inference.observations import Observations, combined
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.inference.statistics import is_improbable
from magloc_core.solve.judging.verdicts import misfit_text
from magloc_core.solve.roots.search import likely_minima
from magloc_core.solve.sweeps.dip import DipFit

Label = dict[str, Any]  # some of a file's field, coherence and shift_deg

# The two levels are p-values of χ² tests.
_SUSPECT_LEVEL = 0.05  # a fit as poor as this sets off the search
_GOOD_LEVEL = 2e-3  # a refit that is poorer than this has mended nothing
#: The chance of blaming a sound file, for all files together. Each is tested at this level over
#: their number (the Bonferroni correction).
_FALSE_ALARM = 2e-3
# Each file, suspect and label costs a fit, so these limits bound the time.
_MOST_FILES = 60
_MOST_SUSPECTS = 3
_MOST_LABELS = 4
#: The penalty in χ² for each thing that makes a label implausible: odds of exp(−3), or 1 to 20.
_IMPLAUSIBLE_CHI2 = 6.0
_LEAST_CHI_ERROR = 1e-9  # keeps the weight of a noiseless sweep's χ finite
_SHIFTS_DEG = (0.0, 90.0, 180.0, 270.0)


@dataclass(frozen=True)
class OddOne:
    index: int  # among the parts of the measurements
    file: str
    label: Label  # the changes that make it fit; empty if none does
    message: str

    @property
    def notice(self) -> Notice:
        return Notice("odd_one_out", self.message)

    def to_dict(self) -> dict[str, Any]:
        return {"file": self.file, "label": self.label}


@dataclass(frozen=True, eq=False)
class _Refit:
    problem: Problem
    minima: Minima

    @property
    def chi2(self) -> float:
        return float(self.minima.chi2[0] if len(self.minima.chi2) else np.inf) + (
            self.problem.observations.spare_chi2
        )

    @property
    def freedom(self) -> int:
        return self.problem.degrees_of_freedom + self.problem.observations.spare_rows

    @property
    def is_good(self) -> bool:
        return self.problem.degrees_of_freedom > 0 and fits(self.problem, self.minima, _GOOD_LEVEL)

    @property
    def text(self) -> str:
        fit = Fit.of_misfit(self.problem, self.minima)
        return f"at {point(self.minima.theta[0, :3].round(2))} nm, with {misfit_text(fit)}"


class _Finding(NamedTuple):
    file_index: int
    without: _Refit  # the fit without that file
    label: Label
    mended: _Refit | None  # the fit with that label, if one fits


def odd_one_out(
    fit: Fit, measurements: Measurements, dips: dict[Sweep, DipFit], progress: Progress
) -> OddOne | None:
    """The file whose removal mends a poor fit, by a leave-one-out test; None if there is none.

    The test needs a solution, data with errors, and 2 to `_MOST_FILES` files in use. A sweep counts
    only if it is in `dips`. The fit is poor if it fails the χ² test at `_SUSPECT_LEVEL`, or is not
    `_Refit.is_good`.

    Each of the `_Search.suspects` is left out in turn. It is blamed if the other files then fit
    well, and if the fall in χ² is improbable for the degrees of freedom that go with the file. The
    level of that test is `_FALSE_ALARM` over the number of files.

    Among the blamed files, one that another label mends comes first, and then the least χ² decides.
    The message also names the others that are likewise mended, or likewise not.
    """
    problem = fit.problem
    parts = measurements.parts
    files = [k for k, p in enumerate(parts) if p.used.any() and getattr(p, "enabled", True)]
    files = [k for k in files if not isinstance(parts[k], Sweep) or parts[k] in dips]
    if not (fit.solutions and problem.observations.has_errors and 1 < len(files) <= _MOST_FILES):
        return None
    best = fit.solutions[0]
    whole = _Refit(problem, Minima(best.theta[None], np.array([best.chi2]), 1.0))
    if not is_improbable(whole.chi2, whole.freedom, _SUSPECT_LEVEL) and whole.is_good:
        return None
    search = _Search(whole, measurements, files, dips)
    found = []
    for index in search.suspects(within(progress, 0, 0.6)):
        progress(0.7)
        without = search.refit(index, None)
        if without is None or not without.is_good:
            continue
        gain = whole.chi2 - without.chi2
        lost_freedom = whole.freedom - without.freedom
        if is_improbable(gain, lost_freedom, _FALSE_ALARM / len(files)):
            found.append(_Finding(index, without, *search.best_label(index, without)))
    if not found:
        return None
    # A label that mends the fit keeps every file, and so says more than leaving one out.
    found.sort(key=lambda each: (each.mended is None, (each.mended or each.without).chi2))
    index, without, label, mended = found[0]
    name = measurements.names[index]
    message = f"Without {name} the data fit, {without.text}. Check that file."
    if mended is not None:
        message = f"{name} looks mislabelled. With {label_text(label)} all data fit, {mended.text}."
    alike = [each for each in found[1:] if (each.mended is None) == (not label)]
    if rivals := [measurements.names[each.file_index] for each in alike]:
        message += f" It could also be {listed(rivals, conjunction='or')}."
    return OddOne(index, name, label, message)


def label_text(label: Label) -> str:
    words = {
        "field": f"field {label.get('field')}",
        "coherence": f"the {COHERENCE_LABELS.get(label.get('coherence', ''))} coherence",
        "shift_deg": f"φ = {label.get('shift_deg', 0):g}°",
    }
    return listed((words[name] for name in label), conjunction="and")


class _Search:
    """Files and labels are ranked on each dip's χ, which is quick. Only the best are refitted."""

    def __init__(
        self, whole: _Refit, data: Measurements, files: list[int], dips: dict[Sweep, DipFit]
    ) -> None:
        self._experiment = whole.problem.experiment
        self._theta = whole.minima.theta
        self._parts = data.parts
        self._files = files
        self._dips = dips

    def _rows(self, index: int, label: Label) -> Observations:
        """The rows of the file with that index, after the changes in `label`.

        A table gives its own rows. A sweep gives one row, a·η = χ, with the χ of its fitted dip.
        The weights a are those of the new label, at the multiple of its field's resonant τ that is
        nearest to the dip. If the dip fit has no χ, the row is χ = 0 ± 1, which says little.
        """
        part = self._parts[index]
        experiment = self._experiment
        changed = relabelled(part, label) if label else part
        if isinstance(changed, CountTable):
            return Observations.of_counts(experiment, changed, no_progress)
        if not isinstance(changed, Sweep):
            return Observations.of_table(experiment, changed)
        assert isinstance(part, Sweep)
        dip = self._dips[part]
        tau_ns = dip.resonance_tau_ns or resonant_tau_ns(experiment)[(part.field or 1) - 1]
        resonant_ns = resonant_tau_ns(experiment)[(changed.field or 1) - 1]
        settings = changed.settings(resonant_ns * max(round(tau_ns / resonant_ns), 1))
        chi = np.array([dip.chi or 0.0])
        error = np.array([dip.chi_error or 1.0])
        weights = sensitivities(experiment, settings)
        return Observations.of_sums(
            experiment, settings.field - 1, weights, chi, error + _LEAST_CHI_ERROR
        )

    def _fitted(self, data: Observations) -> _Refit:
        problem = Problem(self._experiment, data)
        return _Refit(problem, likely_minima(problem, self._theta, no_progress))

    def suspects(self, progress: Progress) -> list[int]:
        """The files without which the rest fit best, by χ² less its degrees of freedom."""
        blocks = {index: self._rows(index, {}) for index in self._files}
        excess = {}
        for done, index in enumerate(self._files):
            progress(done / len(self._files))
            others = [block for k, block in blocks.items() if k != index]
            data, _ = combined(others, can_summarise=False)
            data, _ = with_spectra(self._experiment, data)
            rest = self._fitted(data)
            excess[index] = rest.chi2 - rest.freedom
        return sorted(excess, key=excess.__getitem__)[:_MOST_SUSPECTS]

    def refit(self, index: int, label: Label | None) -> _Refit | None:
        """With a file relabelled, or without it."""
        new = () if label is None else (relabelled(self._parts[index], label),)
        parts = Measurements((*self._parts[:index], *new, *self._parts[index + 1 :]))
        try:
            return self._fitted(dataset_of(self._experiment, parts, no_progress).observations)
        except InputError:  # such as a sweep that misses that field's resonance
            return None

    def best_label(self, index: int, without: _Refit) -> tuple[Label, _Refit | None]:
        """The label with which the file agrees with the others, and that fit; else ({}, None).

        Labels are ranked by the file's χ² at the position that the others give, plus penalties:
        half a one for each change, one if another file has that label, and one if no other file has
        such a setting in any field.
        """
        part = self._parts[index]
        ranked = []
        taken = [_label_of(self._parts[k]) for k in self._files if k != index]
        for label in _other_labels(self._experiment, part):
            problem = Problem(self._experiment, self._rows(index, label), without.problem.table)
            misses = problem.residuals(without.minima.theta[:1])[0, : len(problem.observations)]
            new = _label_of(part) | label
            is_unusual = all(new | {"field": 0} != other | {"field": 0} for other in taken)
            penalties = len(label) / 2 + (new in taken) + is_unusual
            ranked.append((misses @ misses + _IMPLAUSIBLE_CHI2 * penalties, label))
        for _, label in sorted(ranked, key=lambda each: each[0])[:_MOST_LABELS]:
            mended = self.refit(index, label)
            if mended is not None and mended.is_good:
                gain = mended.chi2 - without.chi2
                rows = mended.freedom - without.freedom
                if not is_improbable(gain, rows, _GOOD_LEVEL / 10):
                    return label, mended
        return {}, None


def _label_of(part: Part) -> Label:
    """What all its rows have in common. Counts need none: their pulses say what they are."""
    if isinstance(part, CountTable):
        return {}
    if isinstance(part, FactorTable):
        columns = {"field": part.field}
    else:
        rows = part.settings(1.0) if isinstance(part, Sweep) else part.settings
        names = np.array(COHERENCES)[rows.coherence]
        columns = {"field": rows.field, "coherence": names, "shift_deg": rows.shift_deg}
    return {name: values[0].item() for name, values in columns.items() if len(set(values)) == 1}


def _other_labels(experiment: Experiment, part: Part) -> Iterator[Label]:
    own = _label_of(part)
    options: dict[str, Sequence[Any]] = {
        "field": range(1, len(experiment.fields) + 1),
        "coherence": COHERENCES,
        "shift_deg": sorted(
            {*_SHIFTS_DEG, own.get("shift_deg", 0), -own.get("shift_deg", 0) % 360}
        ),
    }
    for values in itertools.product(*(options[name] for name in own)):
        label = dict(zip(own, values, strict=True))
        changes = {name: value for name, value in label.items() if value != own[name]}
        is_idle_shift = label.get("coherence") in ("q1", "q2") and label.get("shift_deg")
        if changes and not is_idle_shift and ("field" not in changes or len(changes) == 1):
            yield changes
