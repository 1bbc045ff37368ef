"""What each setting of the protocol tells about a source, for each second spent on it."""

import dataclasses
import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from magloc_core.model.basics import Array, Progress, within
from magloc_core.model.experiment import SPINS, Experiment
from magloc_core.model.geometry import length
from magloc_core.model.measurements import Settings
from magloc_core.physics.forward import ForwardModel, Rows, baselines
from magloc_core.physics.odmr import with_measured_fields
from magloc_core.physics.readout import Decay, coherence_of, row_variance, shot_time_s
from magloc_core.physics.spectra import Spectra
from magloc_core.physics.validity import LEAST_BASELINE, SATURATED_CHI
from magloc_core.physics.values import Values
from magloc_core.planning.rungs import Rungs
from magloc_core.pulses.catalogue import robustness
from magloc_core.solve.inference.parameters import ParameterTable, key_for, parameters_of
from magloc_core.solve.inference.shared_errors import drift_columns

STEP = 3e-8  # of a difference quotient, as a fraction of each parameter's scale
#: Real pulses fail where each qubit collects a far larger phase than the row is left with.
_MOST_CANCELLED = 5.0
_LEVELS = 300  # of χ, at which each setting's best pulse count is tabulated


@dataclass(frozen=True, eq=False)
class Scores:
    """For sources at some points. Parameters are in units of `scale_nm` or of their own scale."""

    per_second: Array  # (points, parameters, rows): each slope over the error of one second
    prior: Array  # (points, parameters, parameters): the information before any measurement
    scale_nm: Array  # (points,): the distance to the nearer qubit
    rungs: Array  # (points, rows that are not blanks): which of the design's choices each takes
    chi: Array  # of the source
    value: Array


class ProtocolDesign:
    """The settings that the fields allow, each with the pulse count that tells most."""

    def __init__(self, experiment: Experiment, choices: Rungs | None = None) -> None:
        self.choices = choices = choices or Rungs.of(experiment.for_planning())
        self.experiment = experiment = with_measured_fields(experiment.for_planning())
        ladder, rungs = choices.counts, choices.settings
        self._ladder = ladder
        settings = rungs[:: len(ladder)]
        self._table = table = parameters_of(experiment)
        self._expected = table.stated(experiment)
        self._model = model = ForwardModel(
            experiment, Rows.of_coherences(rungs), dict.fromkeys(table.ranges)
        )
        # The position comes first in the table, and changes neither weights nor decay.
        self._steps = STEP * np.eye(table.size + 1, table.size, -1)
        varied = model.stated.trying(table.trials(self._expected + self._steps * table.scale))
        terms = model.terms(varied)
        self._terms = np.ascontiguousarray(terms[..., 0].T)  # (terms, rungs)
        changes = (terms[..., 1:] - terms[..., :1]).transpose(2, 1, 0)
        #: Each parameter and term that it changes, with that change on each rung.
        self._changes = [(p, k, changes[p, k]) for p, k in np.argwhere(changes.any(axis=2))]
        self._moving = self._parameters_that_move_factors()
        self._rungs, self._cost_s = rungs, shot_time_s(experiment.readout, rungs)
        self._best_rungs = self._tabulate_best_rungs(len(settings))
        self._origins = np.arange(len(settings))
        if experiment.simulation.two_lengths:
            self._origins = np.tile(self._origins, 2)
        self._is_shorter = np.arange(len(self._origins)) >= len(settings)
        order = np.argsort(settings.field[self._origins], kind="stable")
        self._origins, self._is_shorter = self._origins[order], self._is_shorter[order]
        self.settings: Settings = settings[self._origins]
        self._row_fields = np.searchsorted(model.fields, self.settings.field - 1)
        barred = np.where(choices.is_usable, 0, np.inf).reshape(-1, 1, len(ladder))
        self._half_rungs = (np.abs(ladder[:, None] / 2 - ladder) + barred).argmin(axis=2)

    def _parameters_that_move_factors(self) -> Array:
        """Such as the position, but not T2. Only those need a source's factors anew."""
        anywhere = self._expected.copy()
        anywhere[:3] = self.experiment.box_nm.T @ (0.4137, 0.5863) + (0.011, 0.017, 0)
        trials = self._table.trials(anywhere + 1e3 * self._steps * self._table.scale)
        factors = self._model.factors(self._model.stated.trying(trials))
        return np.union1d(
            range(3), np.flatnonzero((factors[..., 1:] != factors[..., :1]).any(axis=(0, 1)))
        )

    def _tabulate_best_rungs(self, rows: int) -> Array:
        """χ on any rung is a multiple of χ on the first, so the best rung is a function of that."""
        local = self._terms[:2].sum(axis=0).reshape(rows, -1)
        growth = local / (local[:, :1] + 1e-300)
        self._log_chi = np.linspace(np.log(1e-3 / growth.max(initial=1)), np.log(300), _LEVELS)
        chi = np.exp(self._log_chi)[:, None] * growth.ravel()
        kept = baselines(self.experiment, self._rungs)
        value = kept * coherence_of(chi)
        rates = (growth.ravel() * value) ** 2 / row_variance(self.experiment, self._rungs, value)
        rates *= (kept >= LEAST_BASELINE) * (chi < 0.9 * SATURATED_CHI) / self._cost_s
        rates = np.where(self.choices.is_usable, rates * robustness(self._rungs), -1)
        return rates.reshape(_LEVELS, rows, -1).argmax(axis=2)

    def scores(self, positions_nm: Array) -> Scores:
        table, model, count = self._table, self._model, len(positions_nm)
        first, second = (length(positions_nm - each) for each in self.experiment.qubit_positions_nm)
        scale_nm = np.minimum(first, second) + 1e-30
        theta, scales = np.tile(self._expected, (count, 1)), np.tile(table.scale, (count, 1))
        theta[:, :3], scales[:, :3] = positions_nm, scale_nm[:, None]
        steps = self._steps[np.append(0, self._moving + 1)]
        moved = (theta + steps[:, None] * scales).reshape(-1, table.size)
        factors = model.factors(model.stated.trying(table.trials(moved)))
        factors = factors.reshape(*factors.shape[:2], len(steps), count)
        own = factors[self._row_fields, :, 0]
        rungs = self._chosen_rungs(own[:, :4])
        terms = np.take(self._terms, rungs, axis=1)
        slopes = np.zeros((table.size, *rungs.shape))
        for field, changes in enumerate(factors[:, :-1, 1:] - factors[:, :-1, :1]):
            rows = slice(*np.searchsorted(self._row_fields, [field, field + 1]))
            slopes[self._moving, rows] = np.einsum("kmp,ksp->smp", terms[:-1, rows], changes)
        for parameter, term, change in self._changes:
            slopes[parameter] += change[rungs] * own[:, term]
        value = coherence_of(np.einsum("kmp,mkp->pm", terms, own))
        variance = row_variance(self.experiment, self.settings, value)
        slopes *= (value / np.sqrt(variance * self._cost_s[rungs.T]) / STEP).T
        slopes[~np.isfinite(slopes)] = 0
        return Scores(
            per_second=np.ascontiguousarray(slopes.transpose(2, 0, 1)),
            prior=self._prior_information * np.einsum("sp,sq->spq", scales, scales),
            scale_nm=scale_nm,
            rungs=rungs.T,
            chi=np.einsum("kmp,mkp->pm", terms[:4], own[:, :4]),
            value=value,
        )

    def scores_at(self, position_nm: Array, blanks: Settings | None = None) -> Scores:
        """For one point. The bench's errors of drive and line count as further parameters.

        The rows of `blanks` follow the protocol's, and have no rung.
        """
        scores = self.scores(position_nm[None])
        (rungs,), (value,), (per_second,) = scores.rungs, scores.value, scores.per_second
        settings = self._rungs[rungs]
        if settings.played is None:
            return scores
        all_chi = -np.log(value) - self._model.decay[rungs]
        if blanks is not None and len(blanks):
            blank_value, slopes = self._blank_slopes(blanks)
            one_second = self._error_after_a_second(blanks, blank_value)
            per_second = np.hstack([per_second, slopes / one_second])
            settings, value = Settings.joined([settings, blanks]), np.append(value, blank_value)
            all_chi = np.pad(all_chi, (0, len(blanks)))
        columns, _ = drift_columns(settings, value, all_chi)
        one_second = self._error_after_a_second(settings, value)
        per_second = np.vstack([per_second, columns.T / one_second])
        prior, size = np.eye(len(per_second)), self._table.size
        prior[:size, :size] = scores.prior[0]
        return dataclasses.replace(
            scores,
            per_second=per_second[None],
            prior=prior[None],
            value=value[None],
            chi=np.pad(scores.chi, [(0, 0), (0, len(settings) - len(rungs))]),
        )

    def _error_after_a_second(self, settings: Settings, value: Array) -> Array:
        one_shot_s = shot_time_s(self.experiment.readout, settings)
        return np.sqrt(row_variance(self.experiment, settings, value) * one_shot_s)

    def _blank_slopes(self, blanks: Settings) -> tuple[Array, Array]:
        """Each blank's coherence, and its slopes (parameters, rows). The source adds nothing."""
        table = self._table
        model = ForwardModel(
            self.experiment, Rows.of_coherences(blanks), dict.fromkeys(table.ranges)
        )
        varied = model.stated.trying(table.trials(self._expected + self._steps * table.scale))
        values = coherence_of(Decay.of_rows(varied, blanks).exponents(varied)).T
        values = np.broadcast_to(values, (len(self._steps), len(blanks)))
        return values[0], (values[1:] - values[0]) / STEP

    def _chosen_rungs(self, eta: Array) -> Array:
        """Indices (rows, points) among all rungs, from the source's factors (rows, 4, points)."""
        firsts = self._origins * len(self._ladder)
        chi = (self._terms.T[firsts, None, :4] @ eta)[:, 0]
        if self._rungs.played is not None:
            of_each = (self._terms.T[firsts, None, :2] @ eta[:, :2])[:, 0]
            chi = np.maximum(chi, of_each / _MOST_CANCELLED)
        step = self._log_chi[1] - self._log_chi[0]
        levels = (np.log(np.fmax(chi, 1e-30), dtype=np.float32) - self._log_chi[0]) / step + 1
        levels = np.clip(levels, 0, _LEVELS - 1, out=levels).astype(np.intp)
        rung = self._best_rungs.take(levels * self._best_rungs.shape[1] + self._origins[:, None])
        shorter = self._is_shorter
        rung[shorter] = self._half_rungs[self._origins[shorter, None], rung[shorter]]
        return firsts[:, None] + rung

    @cached_property
    def _prior_information(self) -> Array:
        return prior_information(self.experiment, self._table)


def prior_information(experiment: Experiment, table: ParameterTable) -> Array:
    """From the stated errors, ranges and lines. The search box is no knowledge of the position,
    and what [search] calls unknown has no real range."""
    of_ranges = table.range_information.copy()
    free = list(experiment.free_keys)
    if SPINS in free:
        free += [key_for(SPINS, number) for number in range(2, len(table.position_keys) + 1)]
    of_ranges[table.indices([*table.position_keys, *free])] = 0
    information = table.whitening @ table.whitening.T + np.diag(of_ranges)
    if (spectra := Spectra.of(experiment)) is None:
        return information
    steps = STEP * np.eye(table.size + 1, table.size, -1)
    moved = table.trials(table.stated(experiment) + steps * table.scale)
    lines = spectra.predict(Values(experiment).trying(moved), len(steps)) / spectra.error
    slopes = (lines[1:] - lines[0]) / (STEP * table.scale[:, None])
    return information + slopes @ slopes.T


def design_for(
    experiment: Experiment, position_nm: Array, progress: Progress
) -> tuple[ProtocolDesign, Scores]:
    """Each setting that it picks on a real pair is played whole, and replaced if it disappoints."""
    design = ProtocolDesign(experiment)
    for attempt in itertools.count():
        scores, choices = design.scores_at(position_nm), design.choices
        if not (unverified := choices.unverified(scores.rungs[0])):
            break
        choices = choices.verifying(
            unverified, within(progress, 1 - 0.3**attempt, 1 - 0.3 ** (attempt + 1))
        )
        # Estimates run high, so after a second look they may no longer beat what was played.
        choices = choices.only_verified() if attempt else choices
        design = ProtocolDesign(experiment, choices.without_hopeless())
    return design, scores
