"""What each setting of the protocol tells about a source, for each second spent on it."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from magloc_core.model.basics import Array, InputError
from magloc_core.model.experiment import SPINS, Experiment
from magloc_core.model.measurements import Settings
from magloc_core.physics.conditions import field_conditions
from magloc_core.physics.forward import ForwardModel, Rows, baselines
from magloc_core.physics.odmr import with_measured_fields
from magloc_core.physics.readout import coherence_of, row_variance, shot_time_s
from magloc_core.physics.spectra import Spectra
from magloc_core.physics.validity import LEAST_BASELINE, SATURATED_CHI
from magloc_core.simulation.protocol import protocol_settings, pulse_ladder
from magloc_core.solve.inference.parameters import key_for, parameters_of

_STEP = 3e-8  # of a difference quotient, as a fraction of each parameter's scale
_LEVELS = 300  # of χ, at which each setting's best pulse count is tabulated


@dataclass(frozen=True, eq=False)
class Scores:
    """For sources at some points. Parameters are in units of `scale_nm` or of their own scale."""

    per_second: Array  # (points, parameters, rows): each slope over the error of one second
    prior: Array  # (points, parameters, parameters): the information before any measurement
    scale_nm: Array  # (points,): the distance to the nearer qubit
    pulses: Array  # (points, rows)
    chi: Array  # of the source
    value: Array


class ProtocolDesign:
    """The settings that the fields allow, each with the pulse count that tells most."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment = with_measured_fields(experiment.for_planning())
        settings = protocol_settings(experiment)
        allowed = field_conditions(experiment).allow(settings.field - 1, settings)
        if not allowed.any():
            raise InputError("no field leaves both NVs usable. Choose others on the field map")
        self.left_out, settings = settings[~allowed], settings[allowed]
        self._ladder = ladder = pulse_ladder(experiment)
        rungs = dataclasses.replace(
            settings[np.repeat(np.arange(len(settings)), len(ladder))],
            pulses=np.tile(ladder, len(settings)),
        )
        self._table = table = parameters_of(experiment)
        self._expected = table.stated(experiment)
        self._model = model = ForwardModel(
            experiment, Rows.of_coherences(rungs), dict.fromkeys(table.ranges)
        )
        # The position comes first in the table, and changes neither weights nor decay.
        self._steps = _STEP * np.eye(table.size + 1, table.size, -1)
        varied = model.stated.trying(table.trials(self._expected + self._steps * table.scale))
        self._terms = model.terms(varied)
        self._rungs, self._cost_s = rungs, shot_time_s(experiment.readout, rungs.duration_ns)
        self._best_rungs = self._tabulate_best_rungs(len(settings))
        self._origins = np.arange(len(settings))
        if experiment.simulation.two_lengths:
            self._origins = np.tile(self._origins, 2)
        self._is_shorter = np.arange(len(self._origins)) >= len(settings)
        order = np.argsort(settings.field[self._origins], kind="stable")
        self._origins, self._is_shorter = self._origins[order], self._is_shorter[order]
        self.settings: Settings = settings[self._origins]
        self._row_fields = np.searchsorted(model.fields, self.settings.field - 1)
        self._half_rungs = np.abs(ladder[:, None] / 2 - ladder).argmin(axis=1)

    def _tabulate_best_rungs(self, rows: int) -> Array:
        """χ on any rung is a multiple of χ on the first, so the best rung is a function of that."""
        local = self._terms[:, :2, 0].sum(axis=1).reshape(rows, -1)
        growth = local / (local[:, :1] + 1e-300)
        self._log_chi = np.linspace(np.log(1e-3 / growth.max(initial=1)), np.log(300), _LEVELS)
        chi = np.exp(self._log_chi)[:, None] * growth.ravel()
        kept = baselines(self.experiment, self._rungs)
        value = kept * coherence_of(chi)
        rates = (growth.ravel() * value) ** 2 / row_variance(self.experiment, self._rungs, value)
        rates *= (kept >= LEAST_BASELINE) * (chi < 0.9 * SATURATED_CHI) / self._cost_s
        return rates.reshape(_LEVELS, rows, -1).argmax(axis=2)

    def scores(self, positions_nm: Array) -> Scores:
        table, model, count = self._table, self._model, len(positions_nm)
        offsets_nm = positions_nm[:, None] - self.experiment.qubit_positions_nm
        scale_nm = np.linalg.norm(offsets_nm, axis=2).min(axis=1) + 1e-30
        theta, scales = np.tile(self._expected, (count, 1)), np.tile(table.scale, (count, 1))
        theta[:, :3], scales[:, :3] = positions_nm, scale_nm[:, None]
        moved = theta + self._steps[:, None] * scales
        values = model.stated.trying(table.trials(moved.reshape(-1, table.size)))
        factors = model.factors(values)
        factors = factors.reshape(*factors.shape[:2], len(self._steps), count)[self._row_fields]
        rungs = self._chosen_rungs(factors[:, :4, 0])
        terms = np.take(self._terms.transpose(1, 2, 0), rungs, axis=2)
        exponent = np.einsum("k...mp,mk...p->...mp", terms, factors)
        value = coherence_of(exponent[0].T)
        variance = row_variance(self.experiment, self.settings, value)
        weight = value / np.sqrt(variance * self._cost_s[rungs.T]) / _STEP
        slopes = (exponent[1:] - exponent[0]).transpose(2, 0, 1)
        return Scores(
            per_second=np.nan_to_num(slopes * weight[:, None]),
            prior=self._prior_information * scales[:, :, None] * scales[:, None],
            scale_nm=scale_nm,
            pulses=self._rungs.pulses[rungs.T],
            chi=np.einsum("kmp,mkp->pm", terms[:4, 0], factors[:, :4, 0]),
            value=value,
        )

    def _chosen_rungs(self, eta: Array) -> Array:
        """Indices (rows, points) among all rungs, from the source's factors (rows, 4, points)."""
        firsts = self._origins * len(self._ladder)
        chi = np.einsum("mk,mkp->mp", self._terms[firsts, :4, 0], eta)
        step = self._log_chi[1] - self._log_chi[0]
        level = np.nan_to_num((np.log(np.maximum(chi, 1e-300)) - self._log_chi[0]) / step)
        rung = self._best_rungs[
            np.clip(level + 1, 0, _LEVELS - 1).astype(np.intp), self._origins[:, None]
        ]
        return firsts[:, None] + np.where(self._is_shorter[:, None], self._half_rungs[rung], rung)

    @cached_property
    def _prior_information(self) -> Array:
        """The search box is no knowledge of the position, and what [search] calls unknown has
        no real range."""
        table = self._table
        of_ranges = table.range_information.copy()
        free = list(self.experiment.free_keys)
        if SPINS in free:
            free += [key_for(SPINS, number) for number in range(2, len(table.position_keys) + 1)]
        of_ranges[table.indices([*table.position_keys, *free])] = 0
        information = table.whitening @ table.whitening.T + np.diag(of_ranges)
        if (spectra := Spectra.of(self.experiment)) is None:
            return information
        moved = table.trials(self._expected + self._steps * table.scale)
        lines = spectra.predict(self._model.stated.trying(moved), len(self._steps)) / spectra.error
        slopes = (lines[1:] - lines[0]) / (_STEP * table.scale[:, None])
        return information + slopes @ slopes.T
