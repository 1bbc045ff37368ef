"""What each setting of the protocol tells about a source, for each second spent on it.

Row r reads a coherence L_r(θ), where θ holds the position and every uncertain value. One shot has
the variance v_r and takes the time c_r, so one second leaves the error σ_r = √(v_r c_r). The row's
sensitivity is s_r = (∂L_r/∂θ) / σ_r. After t_r seconds on each row, the Fisher information is

    I = Σ_r t_r s_r s_rᵀ + I_prior

The forward model gives −ln L_r = Σ_k terms_rk × factors_k. The terms depend on the pulses and not
on the position, so they are computed once and then paired with the factors of many positions.
"""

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
from magloc_core.planning.pulse_counts import PulseCountChoices
from magloc_core.pulses.catalogue import robustness
from magloc_core.solve.inference.parameters import ParameterTable, key_for, parameters_of
from magloc_core.solve.inference.shared_errors import drift_columns

#: The step of a forward difference, as a fraction of each parameter's scale. Near the square root
#: of the machine's precision, the errors of rounding and of truncation are about equal.
STEP = 3e-8
#: Real pulses fail where each qubit collects a far larger phase than the row is left with. So the
#: pulse count is chosen as if χ were at least the qubits' own χ divided by this.
_MOST_CANCELLED = 5.0
#: The best pulse count is tabulated at so many values of χ. They run from where the longest train
#: hardly hears the source to where the shortest one has long been saturated.
_LEVELS = 300
_FAINTEST_CHI = 1e-3
_STRONGEST_CHI = 300
#: A plan stays this far below the χ at which a fit would warn of saturation.
MOST_PLANNED_CHI = 0.9 * SATURATED_CHI
#: The source's four factors come first among the model's, and η11 and η22 first among those.
SOURCE_FACTORS = slice(4)
LOCAL_FACTORS = slice(2)
#: The source's x, y and z come first among the parameters.
POSITION = slice(3)
_TINY_NM = 1e-30  # keeps the scale of a position on a qubit above zero
_TINY_CHI = 1e-30  # keeps ln χ finite; it lies below the table, and fits into single precision
_TINY_WEIGHT = 1e-300  # keeps a row that does not hear the source from dividing by zero
_UNUSABLE_RATE = -1  # below the information of any usable choice
#: An arbitrary point in the search box, which no symmetry of the pair is likely to single out.
_GENERIC_CORNER_WEIGHTS = (0.4137, 0.5863)
_GENERIC_OFFSET_NM = (0.011, 0.017, 0)
_CLEAR_STEPS = 1e3  # so many times STEP, so that rounding cannot hide a change


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """The parts of the Fisher information, for a source at each of some points in space.

    The first three parameters are the position, in units of `scale_nm`. Each other parameter is in
    units of its own scale.
    """

    slopes: Array  # (points, parameters, rows): s_r in 1/√s
    prior: Array  # (points, parameters, parameters): the information before any measurement
    scale_nm: Array  # (points,): the distance to the nearer qubit
    chosen: Array  # (points, rows that are not blanks): each row's index among the design's choices
    chi: Array  # (points, rows): the attenuation by the source alone
    value: Array  # (points, rows): the coherence L_r

    @property
    def row_count(self) -> int:
        return int(self.slopes.shape[2])


def forward_steps(size: int) -> Array:
    """The steps (size + 1, size) of forward differences: none, then STEP along each parameter."""
    return STEP * np.eye(size + 1, size, -1)


def parameters_at(
    experiment: Experiment, table: ParameterTable, stated: Array, positions_nm: Array
) -> tuple[Array, Array]:
    """The `stated` θ with the source at each position, and its scales; both (points, parameters).

    The scale of a position is its distance from the nearer qubit, over which the signal changes.
    The other parameters keep the table's scales. `positions_nm` is (points, 3).
    """
    first, second = (length(positions_nm - each) for each in experiment.qubit_positions_nm)
    theta = np.tile(stated, (len(positions_nm), 1))
    theta[:, POSITION] = positions_nm
    scales = np.tile(table.scale, (len(positions_nm), 1))
    scales[:, POSITION] = (np.minimum(first, second) + _TINY_NM)[:, None]
    return theta, scales


def position_scales_nm(scales: Array) -> Array:
    """The scale that x, y and z share at each point, from those of `parameters_at`."""
    return scales[:, 0]


def error_after_a_second(experiment: Experiment, settings: Settings, value: Array) -> Array:
    """σ = √(v c) in √s, for rows that read `value`. After t seconds their error is σ/√t."""
    one_shot_s = shot_time_s(experiment.readout, settings)
    return np.sqrt(row_variance(experiment, settings, value) * one_shot_s)


class ProtocolDesign:
    """The protocol's rows that the fields allow, each with the pulse count that tells most.

    A choice is one row of the protocol at one pulse count. With `two_lengths`, the design has each
    row of the protocol twice, the second time at about half the best count.
    """

    def __init__(self, experiment: Experiment, choices: PulseCountChoices | None = None) -> None:
        """Computes all that does not depend on the source's position.

        That is each choice's time for one shot, its terms at the expected values, and how a step of
        STEP × scale in each parameter changes those terms. It also tabulates the best pulse counts
        and their halves. Without `choices`, all of the experiment's are taken.
        """
        self.choices = choices or PulseCountChoices.of(experiment.for_planning())
        self.experiment = with_measured_fields(experiment.for_planning())
        self._table = parameters_of(self.experiment)
        self._expected = self._table.stated(self.experiment)
        self._steps = forward_steps(self._table.size)
        self._model = self._model_of(self.choices.settings)
        self._cost_s = shot_time_s(self.experiment.readout, self.choices.settings)

        # The position changes neither weights nor decay, so these terms serve every point.
        terms = self._model.terms(self._stepped_values(self._model))  # (choices, terms, steps)
        expected, stepped = terms[..., 0], terms[..., 1:]
        self._terms = np.ascontiguousarray(expected.T)  # (terms, choices)
        changes = (stepped - expected[..., None]).T  # (parameters, terms, choices)
        #: Each parameter and each term that its step changes, with that change for each choice.
        self._term_changes = [
            (parameter, term, changes[parameter, term])
            for parameter, term in np.argwhere(changes.any(axis=2))
        ]
        self._moving = self._parameters_that_move_factors()

        protocol = self.choices.settings[:: len(self.choices.counts)]  # each at its lowest count
        self._log_chi, self._best_counts = self._tabulate_best_counts(len(protocol))
        self._half_counts = self._tabulate_half_counts()
        self._protocol_rows, self._is_shorter = self._row_layout(protocol)
        self.settings: Settings = protocol[self._protocol_rows]
        self._row_fields = np.searchsorted(self._model.fields, self.settings.field - 1)

    def _model_of(self, settings: Settings) -> ForwardModel:
        ranges = dict.fromkeys(self._table.ranges)
        return ForwardModel(self.experiment, Rows.of_coherences(settings), ranges)

    def _stepped_values(self, model: ForwardModel) -> Values:
        """The expected values as the first trial, and then a step in each parameter."""
        stepped = self._expected + self._steps * self._table.scale
        return model.stated.trying(self._table.trials(stepped))

    def _row_layout(self, protocol: Settings) -> tuple[Array, Array]:
        """For each row of the design, in order of field: its index in the protocol, and whether it
        is the shorter copy."""
        rows = np.arange(len(protocol))
        if self.experiment.simulation.two_lengths:
            rows = np.tile(rows, 2)
        is_shorter = np.arange(len(rows)) >= len(protocol)
        order = np.argsort(protocol.field[rows], kind="stable")
        return rows[order], is_shorter[order]

    def _parameters_that_move_factors(self) -> Array:
        """The sorted indices of the parameters that change a factor: the position, say, but not T2.

        Only their steps need the factors anew. They are found by trial: the source is put at a
        point that no symmetry singles out, and each parameter is moved by _CLEAR_STEPS × STEP of
        its scale. It counts if any factor in any field then differs. The position's three
        coordinates always count.
        """
        anywhere = self._expected.copy()
        anywhere[POSITION] = self.experiment.box_nm.T @ _GENERIC_CORNER_WEIGHTS + _GENERIC_OFFSET_NM
        trials = self._table.trials(anywhere + _CLEAR_STEPS * self._steps * self._table.scale)
        factors = self._model.factors(self._model.stated.trying(trials))
        return np.union1d(
            range(3), np.flatnonzero((factors[..., 1:] != factors[..., :1]).any(axis=(0, 1)))
        )

    def _tabulate_best_counts(self, rows: int) -> tuple[Array, Array]:
        """A grid of ln χ₀, and the index of the best pulse count, shape (levels, protocol's rows).

        χ₀ is the attenuation at the lowest count. At the count n it is taken as g_n χ₀, where the
        growth g_n is that of the weights of η11 and η22. With the baseline b_n the row reads
        L = b_n exp(−g_n χ₀), and the best count has the most information about χ₀ in a second:

            (∂L/∂χ₀)² / (v c) = (g_n L)² / (v c)

        That is multiplied by the choice's `robustness`. It counts as 0 if b_n is below
        LEAST_BASELINE or g_n χ₀ reaches MOST_PLANNED_CHI, and ties go to the lowest usable count.
        The grid has _LEVELS even steps, from _FAINTEST_CHI / max g to _STRONGEST_CHI.
        """
        settings = self.choices.settings
        local = self._terms[LOCAL_FACTORS].sum(axis=0).reshape(rows, -1)  # (rows, counts)
        growth = local / (local[:, :1] + _TINY_WEIGHT)
        least_chi = _FAINTEST_CHI / growth.max(initial=1)
        log_chi = np.linspace(np.log(least_chi), np.log(_STRONGEST_CHI), _LEVELS)
        chi = np.exp(log_chi)[:, None] * growth.ravel()  # (levels, choices)
        baseline = baselines(self.experiment, settings)
        value = baseline * coherence_of(chi)
        rates = (growth.ravel() * value) ** 2 / row_variance(self.experiment, settings, value)
        rates *= (baseline >= LEAST_BASELINE) * (chi < MOST_PLANNED_CHI) / self._cost_s
        rates = np.where(self.choices.is_usable, rates * robustness(settings), _UNUSABLE_RATE)
        return log_chi, rates.reshape(_LEVELS, rows, -1).argmax(axis=2)

    def _tabulate_half_counts(self) -> Array:
        """The index of the usable count nearest to half of each, shape (protocol's rows,
        counts)."""
        counts = self.choices.counts
        barred = np.where(self.choices.is_usable, 0, np.inf).reshape(-1, 1, len(counts))
        return (np.abs(counts[:, None] / 2 - counts) + barred).argmin(axis=2)

    def sensitivities(self, positions_nm: Array) -> Sensitivities:
        """For a source at each of the positions (points, 3), with its own best pulse counts.

        With L = exp(−Σ_k terms_k factors_k), the product rule gives the slopes as

            (∂L/∂θ) / σ = −(L/σ) Σ_k (terms_k ∂factors_k/∂θ + factors_k ∂terms_k/∂θ)

        Each derivative is a forward difference over STEP, with θ_i in units of its scale u_i. So
        the prior's information is multiplied by u_i u_j. A slope that is not finite counts as 0. In
        the sums below, k is a term, r a row, p a point and q a parameter.
        """
        theta, scales = parameters_at(self.experiment, self._table, self._expected, positions_nm)
        stepped = self._stepped_factors(theta, scales)
        factors = stepped[self._row_fields, :, 0]  # (rows, terms, points), before any step
        chosen = self._best_choices(factors[:, SOURCE_FACTORS])
        terms = np.take(self._terms, chosen, axis=1)  # (terms, rows, points)

        slopes = np.zeros((self._table.size, *chosen.shape))  # (parameters, rows, points)
        # The last factor is the constant 1 that multiplies the decay, so it is left out here. The
        # rows are in order of field, which makes each field's a slice.
        for field, changes in enumerate(stepped[:, :-1, 1:] - stepped[:, :-1, :1]):
            rows = slice(*np.searchsorted(self._row_fields, [field, field + 1]))
            slopes[self._moving, rows] = np.einsum("krp,kqp->qrp", terms[:-1, rows], changes)
        for parameter, term, change in self._term_changes:
            slopes[parameter] += change[chosen] * factors[:, term]

        value = coherence_of(np.einsum("krp,rkp->pr", terms, factors))
        variance = row_variance(self.experiment, self.settings, value)
        slopes *= (-value / np.sqrt(variance * self._cost_s[chosen.T]) / STEP).T
        slopes[~np.isfinite(slopes)] = 0
        return Sensitivities(
            slopes=np.ascontiguousarray(slopes.transpose(2, 0, 1)),
            prior=self._prior_information * np.einsum("pi,pj->pij", scales, scales),
            scale_nm=position_scales_nm(scales),
            chosen=chosen.T,
            chi=np.einsum("krp,rkp->pr", terms[SOURCE_FACTORS], factors[:, SOURCE_FACTORS]),
            value=value,
        )

    def _stepped_factors(self, theta: Array, scales: Array) -> Array:
        """At θ, and after a step in each parameter that moves them: (fields, terms, steps,
        points)."""
        steps = self._steps[np.append(0, self._moving + 1)]
        moved = (theta + steps[:, None] * scales).reshape(-1, self._table.size)
        factors = self._model.factors(self._model.stated.trying(self._table.trials(moved)))
        return factors.reshape(*factors.shape[:2], len(steps), len(theta))

    def sensitivities_at(self, position_nm: Array, blanks: Settings | None = None) -> Sensitivities:
        """`sensitivities` for one position (3,). On a real pair it adds rows and parameters.

        The rows of `blanks` follow the protocol's. They have χ = 0, and are not among the choices.
        Each of the bench's errors is a further parameter, whose slopes are its `drift_columns` over
        σ. It is in units of its standard error, so its prior information is 1, and it is
        independent of all others. With ideal pulses nothing is added, not even the blanks.
        """
        plain = self.sensitivities(position_nm[None])
        (chosen,) = plain.chosen
        (value,) = plain.value
        (slopes,) = plain.slopes
        settings = self.choices.settings[chosen]
        if settings.played is None:
            return plain
        all_chi = -np.log(value) - self._model.decay[chosen]  # of every source and the surface
        if blanks is not None and len(blanks):
            blank_value, blank_slopes = self._blank_slopes(blanks)
            one_second = error_after_a_second(self.experiment, blanks, blank_value)
            slopes = np.hstack([slopes, blank_slopes / one_second])
            settings = Settings.joined([settings, blanks])
            value = np.append(value, blank_value)
            all_chi = np.pad(all_chi, (0, len(blanks)))
        drifts, _ = drift_columns(settings, value, all_chi)
        one_second = error_after_a_second(self.experiment, settings, value)
        slopes = np.vstack([slopes, drifts.T / one_second])
        prior = np.eye(len(slopes))
        prior[: self._table.size, : self._table.size] = plain.prior[0]
        return dataclasses.replace(
            plain,
            slopes=slopes[None],
            prior=prior[None],
            value=value[None],
            chi=np.pad(plain.chi, [(0, 0), (0, len(settings) - len(chosen))]),
        )

    def _blank_slopes(self, blanks: Settings) -> tuple[Array, Array]:
        """Each blank's coherence L, and ∂L/∂θ (parameters, rows). The source adds nothing."""
        varied = self._stepped_values(self._model_of(blanks))
        values = coherence_of(Decay.of_rows(varied, blanks).exponents(varied)).T
        values = np.broadcast_to(values, (len(self._steps), len(blanks)))
        return values[0], (values[1:] - values[0]) / STEP

    def _best_choices(self, eta: Array) -> Array:
        """Indices (rows, points) among all choices, from the source's factors (rows, 4, points).

        It finds χ₀ = Σ_k terms_k η_k at each row's lowest count. On a real pair, χ₀ is at least the
        part from η11 and η22 over _MOST_CANCELLED. The count is the table's best at the next level
        above ln χ₀, or at the table's end beyond that. A row that is the shorter copy takes the
        usable count nearest to half of it. Single precision is enough for a level, and quicker.
        """
        rows = self._protocol_rows
        lowest = rows * len(self.choices.counts)
        chi = (self._terms.T[lowest, None, SOURCE_FACTORS] @ eta)[:, 0]
        if self.choices.settings.played is not None:
            local_chi = (self._terms.T[lowest, None, LOCAL_FACTORS] @ eta[:, LOCAL_FACTORS])[:, 0]
            chi = np.maximum(chi, local_chi / _MOST_CANCELLED)
        step = self._log_chi[1] - self._log_chi[0]
        levels = (np.log(np.fmax(chi, _TINY_CHI), dtype=np.float32) - self._log_chi[0]) / step + 1
        levels = np.clip(levels, 0, _LEVELS - 1, out=levels).astype(np.intp)
        # This is a quicker form of self._best_counts[levels, rows[:, None]].
        best = self._best_counts.take(levels * self._best_counts.shape[1] + rows[:, None])
        shorter = self._is_shorter
        best[shorter] = self._half_counts[rows[shorter, None], best[shorter]]
        return lowest[:, None] + best

    @cached_property
    def _prior_information(self) -> Array:
        return prior_information(self.experiment, self._table)


def prior_information(experiment: Experiment, table: ParameterTable) -> Array:
    """The information (parameters, parameters) before any coherence is measured, in the table's
    units.

        I_prior = C⁻¹ + diag(1 / variance of each range) + Σ_l (∂f_l/∂θ)(∂f_l/∂θ)ᵀ / σ_l²

    C is the covariance of the stated errors, and f_l ± σ_l are the measured lines and pair
    couplings. The search box is no knowledge of the position, and what [search] calls unknown has
    no real range, so those ranges are left out.
    """
    of_ranges = table.range_information.copy()
    free = list(experiment.free_keys)
    if SPINS in free:
        free += [key_for(SPINS, number) for number in range(2, len(table.position_keys) + 1)]
    of_ranges[table.indices([*table.position_keys, *free])] = 0
    information = table.whitening @ table.whitening.T + np.diag(of_ranges)
    if (spectra := Spectra.of(experiment)) is None:
        return information
    steps = forward_steps(table.size)
    moved = table.trials(table.stated(experiment) + steps * table.scale)
    lines = spectra.predict(Values(experiment).trying(moved), len(steps)) / spectra.error
    slopes = (lines[1:] - lines[0]) / (STEP * table.scale[:, None])
    return information + slopes @ slopes.T


def design_for(
    experiment: Experiment, position_nm: Array, progress: Progress
) -> tuple[ProtocolDesign, Sensitivities]:
    """Each setting that it picks on a real pair is played whole, and replaced if it disappoints."""
    design = ProtocolDesign(experiment)
    for attempt in itertools.count():
        sensitivities = design.sensitivities_at(position_nm)
        choices = design.choices
        if not (unverified := choices.unverified(sensitivities.chosen[0])):
            break
        # The number of attempts is not known, so each takes 70% of what is left of the progress.
        choices = choices.verifying(
            unverified, within(progress, 1 - 0.3**attempt, 1 - 0.3 ** (attempt + 1))
        )
        # Estimates run high, so after a second look they may no longer beat what was played.
        choices = choices.only_verified() if attempt else choices
        design = ProtocolDesign(experiment, choices.without_hopeless())
    return design, sensitivities
