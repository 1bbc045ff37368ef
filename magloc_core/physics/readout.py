"""The last link: what a lab reads, with its decay, its noise and its cost in time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import (
    COHERENCES,
    GHZ,
    Q1,
    Q2,
    SINGLET,
    WEIGHTS,
    CountTable,
    FactorTable,
    Measurements,
    Settings,
    Sweep,
)
from magloc_core.model.programs import lab_time_s
from magloc_core.model.readout import Readout
from magloc_core.physics.conditions import field_conditions
from magloc_core.physics.filters import qubit_timing
from magloc_core.physics.light import Light
from magloc_core.physics.values import Values, stacked

#: Amplitudes on ↑↑, ↑↓, ↓↑, ↓↓.
INITIAL_STATES = {
    "ghz": np.array([1, 0, 0, 1]) / np.sqrt(2),
    "singlet": np.array([0, 1, -1, 0]) / np.sqrt(2),
    "separable": np.full(4, 0.5),
}
_LENGTH_MARGIN = 1.02  # rounding τ to the pulser's clock may lengthen a branch
_LEAST_REFERENCE_NS = 500.0  # added to a reference's overhead, so that no shot counts as free
#: An ideal readout of a fully coherent state would otherwise claim no error at all.
_LEAST_SHOT_VARIANCE = 1e-3
#: Bounds on ln(coherence), within which a wild trial value neither underflows nor overflows.
_LEAST_LOG_COHERENCE = -300
_MOST_LOG_COHERENCE = 30
#: A DEER row's shots without the radio, for each one with it. The quickest way to a given error
#: is the ratio's own size, which is about this on average.
RADIO_OFF_SHARE = 2 / 3
_SX = np.array([[0, 1], [1, 0]]) / 2
_SY = np.array([[0, -1j], [1j, 0]]) / 2


def density_matrix(coherences: Array, state: str) -> Array:
    """The 4×4 state after the sequences, with the pulses' own flips undone."""
    q1, q2, ghz, singlet = coherences[[Q1, Q2, GHZ, SINGLET]]
    kept = [[1, q2, q1, ghz], [q2, 1, singlet, q1], [q1, singlet, 1, q2], [ghz, q1, q2, 1]]
    return np.outer(INITIAL_STATES[state], INITIAL_STATES[state]) * np.array(kept)


def correlations(density: Array) -> tuple[float, float]:
    """⟨SxSx⟩ and ⟨SySy⟩. Their difference is the GHZ coherence and their sum the singlet's."""
    xx, yy = (float(np.trace(density @ np.kron(s, s)).real) for s in (_SX, _SY))
    return xx, yy


def _timed_loss(values: Values, qubit: int, duration_s: Array, pulses: Array) -> Array:
    """(T / nˢ)^p, the decay's exponent for a T2 of 1 µs. Shape (rows, trials).

    T is the train's length in µs, n its pulse count, s the qubit's `t2_growth` and p its
    `t2_exponent`. Times and pulses of the shape (trains, rows) are summed over the trains.
    """
    power = values("qubits", qubit, "t2_exponent")
    growth = values("qubits", qubit, "t2_growth")
    losses = (1e6 * duration_s[..., None] / np.maximum(pulses, 1)[..., None] ** growth) ** power
    return losses.sum(axis=0) if duration_s.ndim > 1 else losses


def _t2_factor(values: Values, qubit: int) -> Array:
    """T2^−p with T2 in µs, or 0 for a qubit that states no T2. Shape (trials,)."""
    if not values.has("qubits", qubit, "t2_us"):
        return np.zeros(1)
    return values("qubits", qubit, "t2_us") ** -values("qubits", qubit, "t2_exponent")


def qubit_decay(values: Values, qubit: int, duration_s: Array, pulses: Array) -> Array:
    """(T / (T2 nˢ))^p, which is −ln of what T2 leaves of a qubit's coherence: (rows, trials)."""
    return _timed_loss(values, qubit, duration_s, pulses) * _t2_factor(values, qubit)


@dataclass(frozen=True, eq=False)
class Decay:
    """What coherences lose with no sample, ready for any T2. Each array is (rows, trials).

        exponent = fixed + Σ_q losses_q T2_q^−p − ln(pair's scale)

    The last term is only for rows that a gate prepares and reads out.
    """

    fixed: Array  # −ln(normalisation × background)
    losses: tuple[Array, ...]  # |c| (T / nˢ)^p of each qubit
    is_gated: Array | None = None  # whether a row has the pair's scale

    @classmethod
    def of(
        cls, values: Values, coherence: Array, durations_s: Sequence[Array], pulses: Sequence[Array]
    ) -> "Decay":
        """From each qubit's time and pulses."""
        scales = stacked(values("readout", f"normalisation_{name}") for name in COHERENCES)
        losses = (
            np.abs(WEIGHTS[coherence, k, None]) * _timed_loss(values, k, durations_s[k], pulses[k])
            for k in (0, 1)
        )
        return cls(-np.log(scales)[coherence], tuple(losses))

    @classmethod
    def of_rows(cls, values: Values, settings: Settings) -> "Decay":
        """For a table's rows. Each qubit decays over T = nτ, with its own pulse count.

        If the rows were played on a real pair, `fixed` gains −ln(background), and gated rows get
        the pair's scale. Each qubit's loss then gains that of one gate: there are two gates, but a
        phase that a qubit loses in a gate spoils only half of the signal.
        """
        pulses = [qubit_timing(settings, qubit)[0] for qubit in (1, 2)]
        durations_s = 1e-9 * settings.duration_ns
        if (played := settings.played) is None:
            return cls.of(values, settings.coherence, [durations_s] * 2, pulses)
        # Each qubit's arrays become (2 trains, rows): the row's own train, and the gate's.
        durations_s = np.array([durations_s, 1e-9 * played["gate_ns"]])
        pulses = [np.array([own, played["gate_pulses"]]) for own in pulses]
        decay = cls.of(values, settings.coherence, [durations_s] * 2, pulses)
        fixed = decay.fixed - np.log(played["background"])[:, None]
        return cls(fixed, decay.losses, settings.is_gated[:, None])

    def exponents(self, values: Values) -> Array:
        """−ln of what each coherence would be with no sample, shape (rows, trials).

        It is fixed + Σ_q losses_q T2_q^−p, less ln(pair's scale) in a gated row. `values` gives
        each qubit's T2 in µs and its exponent p, and the pair's scale.
        """
        first, second = (own * _t2_factor(values, k) for k, own in enumerate(self.losses))
        if self.is_gated is None:
            return self.fixed + first + second
        return self.fixed + first + second - self.is_gated * np.log(pair_scale(values))


def pair_scale(values: Values) -> Array:
    """The readout's if it states one, and else what follows from the NVs. Shape (trials,)."""
    if values.has("readout", "pair_scale"):
        return values("readout", "pair_scale")
    return np.array([Light.of(values.experiment).pair_scale])


def coherence_of(exponent: Array) -> Array:
    """exp(−exponent), where the exponent is the decay's plus every line's χ."""
    return np.exp(np.minimum(np.maximum(-exponent, _LEAST_LOG_COHERENCE), _MOST_LOG_COHERENCE))


def shot_variance(readout: Readout, settings: Settings, value: Array, light: Light) -> Array:
    """The variance that one shot gives a normalised coherence W = `value`. Shape (..., rows).

    It is M − min(W², 1), and at least _LEAST_SHOT_VARIANCE. That holds projection and readout
    noise. With p photons at the contrast C, one qubit's reading has the second moment k² = (8 − 2C)
    / (p C²). If the readout states no photons, k is its `noise_factor`. M is:

    - k² for a local coherence.
    - k⁴ for a product of two readings from a Bell state, and 4k⁴ from a separable state.
    - 1 + `_counting_variance` instead, where the total light of both NVs is counted. That is so in
      played rows, and in all rows if the state is a Bell state and the readout states its photons.

    In the first two cases, M is divided by the square of the share `light.kept` of each qubit that
    takes part. `light` is that of each row's field, so its arrays end in (rows or 1, 2).
    """
    is_local = settings.coherence < GHZ
    is_bell = readout.initial_state == "bell"
    takes_part = np.abs(WEIGHTS[settings.coherence])
    photons, full_contrast = readout.light
    local = (8 - 2 * full_contrast) / (photons * full_contrast**2)
    if readout.photons_per_shot is None:
        local = readout.noise_factor**2
    # With no gate to read it out, a correlation multiplies the two qubits' readings.
    second_moment = np.where(is_local, local, local**2 * (1 if is_bell else 4))
    second_moment = second_moment / np.where(takes_part, light.kept, 1).prod(axis=-1) ** 2
    is_counted = settings.is_played | (is_bell and readout.photons_per_shot is not None)
    if is_counted.any():
        counted = _counting_variance(readout, settings, value, light)
        second_moment = np.where(is_counted, counted + 1, second_moment)
    return np.asarray(np.maximum(second_moment - np.minimum(value**2, 1), _LEAST_SHOT_VARIANCE))


def _counting_variance(readout: Readout, settings: Settings, value: Array, light: Light) -> Array:
    """The Poisson variance that one shot of both NVs' total light gives a coherence W.

        variance = 4 middle / (swing × echo)² × (1 + W² r)

    `middle` is the light, and so its variance, when each NV that takes part is in level 0 half of
    the time. A coherence of 1 moves it by ± swing/2, up to the light with both in level 0. The term
    W² r is the noise of what the row is divided by:

    - Two references that each have a share s of the row's shots give r = 1/(2s).
    - A DEER row is divided by its echo without the radio, so r = 1/RADIO_OFF_SHARE. `echo` is the
      size of that, and is 1 in all other rows.
    - A row whose pulses are not known has r = 0.
    """
    takes_part = np.abs(WEIGHTS[settings.coherence])
    middle = light.photons(1 - takes_part / 2)
    swing = 2 * (light.photons(np.ones(2)) - middle)
    variance = 4 * middle / swing**2
    if settings.played is None:
        return variance
    share = _reference_shares(readout, settings)
    of_references = np.divide(0.5, share, where=share > 0, out=0 * share)
    of_references[settings.is_deer] = 1 / RADIO_OFF_SHARE
    echo = np.where(settings.is_deer, settings.played["echo"], 1)
    return variance / echo**2 * (1 + value**2 * of_references)


def row_light(experiment: Experiment, settings: Settings) -> Light:
    """The stated light, with the contrast that each row's field leaves."""
    return Light.of(experiment, field_conditions(experiment).contrast[settings.field - 1])


def row_variance(experiment: Experiment, settings: Settings, value: Array) -> Array:
    """`shot_variance` with the `row_light`."""
    return shot_variance(experiment.readout, settings, value, row_light(experiment, settings))


def reference_repeats(readout: Readout, length_ns: Array | float, branches: Array | int) -> Array:
    """How many shots each reference gets for one shot of each other branch.

    The quickest way to a given error is (branches × W/2) √(t_branch/t_reference), where each t is
    the time of one shot. A reference takes the readout's overhead plus _LEAST_REFERENCE_NS, and a
    branch takes that plus its pulses' `length_ns`. The coherence W is taken as 1/e, and the result
    is rounded to a whole number of at least 1.
    """
    overhead_ns = 1e3 * readout.overhead_us + _LEAST_REFERENCE_NS
    best = branches / (2 * np.e) * np.sqrt(1 + length_ns / overhead_ns)
    return np.maximum(np.rint(best), 1)


def branch_ns(readout: Readout, settings: Settings) -> Array:
    """The length of one shot's pulses: the train, both gates and the pulses at the ends."""
    if settings.played is None:
        return settings.duration_ns
    ends_ns = readout.pulse_length_ns * (1 + (settings.played["gate_ns"] > 0)) * settings.is_played
    return settings.duration_ns + 2 * settings.played["gate_ns"] + ends_ns


def is_short_enough(experiment: Experiment, settings: Settings) -> Array:
    """Whether each row's branches stay within the plan's longest, with a margin for the clock."""
    longest_ns = 1e3 * (experiment.plan.max_branch_us or np.inf)
    return _LENGTH_MARGIN * branch_ns(experiment.readout, settings) <= longest_ns


def _reference_shares(readout: Readout, settings: Settings) -> Array:
    """Each reference's shots over the row's own, or 0 where the row's pulses are not known."""
    if settings.played is None:
        return np.zeros(len(settings))
    branches = np.maximum(settings.played["branches"], 1)
    repeats = reference_repeats(readout, branch_ns(readout, settings), branches)
    return repeats / branches * settings.is_played


def shots_of(readout: Readout, settings: Settings) -> Array:
    return np.where(settings.shots > 0, settings.shots, readout.shots)


def standard_errors(
    experiment: Experiment, settings: Settings, value: Array, light: Light | None = None
) -> Array:
    """√(variance of one shot / shots), for each row with the coherence `value`.

    A caller that asks often for the same rows can save time by giving their `row_light`.
    """
    readout, light = experiment.readout, light or row_light(experiment, settings)
    return np.sqrt(shot_variance(readout, settings, value, light) / shots_of(readout, settings))


def shot_time_s(readout: Readout, settings: Settings) -> Array:
    """The lab time of one shot of each row, with its share of the references. Shape (rows,).

    The row's pulses, with any gates, last t = `branch_ns`, and each readout has the overhead t₀:

        t + (1 + 2s) t₀                   with two references, each of s shots for one of the row's
        (1 + RADIO_OFF_SHARE) (t + t₀)    for a DEER row, which is also played without the radio

    The share s is 0 for a row whose pulses are not known.
    """
    overheads = 1 + 2 * _reference_shares(readout, settings)
    pulses_s = 1e-9 * branch_ns(readout, settings)
    overhead_s = 1e-6 * readout.overhead_us
    with_radio_off_s = (1 + RADIO_OFF_SHARE) * (pulses_s + overhead_s)
    return np.where(settings.is_deer, with_radio_off_s, pulses_s + overhead_s * overheads)


def lab_times_s(readout: Readout, settings: Settings) -> Array:
    return np.asarray(shots_of(readout, settings) * shot_time_s(readout, settings))


def total_lab_time_s(experiment: Experiment, measurements: Measurements) -> float:
    """The time that the coherences and sweeps took. Factors alone do not say."""
    total = 0.0
    for part in measurements.parts:
        if isinstance(part, CountTable):
            total += lab_time_s(part.programs, experiment.readout.overhead_us)
        elif not isinstance(part, FactorTable):
            settings = part.settings(part.tau_ns) if isinstance(part, Sweep) else part.settings
            total += float(lab_times_s(experiment.readout, settings).sum())
    return total
