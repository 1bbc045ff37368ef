"""A program that measures the pair's coupling J, and its fit.

One NV holds a phase through a train of length T. The other starts in level 0, and is flipped a
delay δ after each pulse of that train. The coupling then acts for the time t = T (1 − 2δ/τ), and
the first NV reads sin(π J t). Every point has the same train, so the nitrogen, T2 and the sample
only scale the curve.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.programs import LENGTH_NS, QUBIT, START_NS, Branch, Program
from magloc_core.physics.filters import shifted_cp_filter
from magloc_core.physics.light import Light
from magloc_core.physics.readout import qubit_decay
from magloc_core.physics.values import Values
from magloc_core.pulses.compiler import Pulser, Train, coupling_pulses
from magloc_core.pulses.counts import light_of
from magloc_core.pulses.pair import Pair
from magloc_core.pulses.player import phase_cycles_of, play
from magloc_core.pulses.programmer import Programmer
from magloc_core.pulses.stretches import shares_line
from magloc_core.pulses.train_estimates import estimators_of
from magloc_core.solve.traces.fitting import Curve, ScanFit, scanned_fit

_POINTS = 16  # delays, which is six for each period at the expected J
_MOST_PERIODS = 2.5  # at the expected J. The points then tell any J up to three times that.
#: The spacings and pulse counts that are tried. The counts are whole cycles of eight pulses.
_SPACINGS_NS = np.linspace(450, 1300, 70)
_COUNTS = np.array([8, 16, 32, 48, 64, 96, 128, 192, 256])
_LEAST_REACH_SLOTS = 4  # the delays start at one slot, and need a range to be stepped over
#: Each band of spacings offers its best train for each NV. Those are played in turn, until
#: one gives a clean sine. Failing that, the least distorted one serves if it is usable.
_BANDS = 12
_CLEAN = 0.1
_USABLE = 0.3
#: A train must keep the source's |F|/T below this, about a quarter of the 2/π on resonance.
_MOST_FILTER_SHARE = 0.15
_TRIAL_COUPLINGS = 3000  # about 200 within the width of one minimum of χ²
_RIVAL_CHI2 = 9  # a fit that is worse than the best by less than 3σ is not ruled out
_MOST_BIAS = 0.1  # a larger correction would mean that the curve is no sine
_USUAL_PARTNER = 0.5  # the share of the shots in which the other NV is negative and polarised
#: Of the curve, in steps of the NV. It cannot exceed 1, and a curve far below is no signal.
_AMPLITUDES = (0.05, 1.1)
_ROUGH = 0.1  # with a larger relative error, the plain sine is good enough
_MODEL_ERROR = 0.01  # relatively, for what the sine leaves out; seen beside a richer bench
_LEAST_AMPLITUDE = 1e-9  # keeps a division by a flat curve's amplitude finite
_DRAWN_POINTS = 300  # of the fitted curve


@dataclass(frozen=True, eq=False)
class Coupling:
    """The measured size of J, and the curve that it came from."""

    kHz: float
    error_kHz: float
    curve: Curve


@dataclass(frozen=True)
class CouplingSetting:
    qubit: int  # which holds the phase
    train: Train
    variance_s: float  # of ln J, after one second


def coupling_setting(programmer: Programmer, light: Light) -> CouplingSetting | None:
    """The NV and the train that measure J soonest. None if it cannot be measured in this field."""

    def distortion(setting: CouplingSetting) -> float:
        return _distortion(programmer.pair, programmer.pulser, setting.qubit, setting.train)

    found = estimated_settings(programmer, light)
    clean = (each for each in found if distortion(each) < _CLEAN)
    chosen = next(clean, None) or min(found, key=distortion, default=None)
    return chosen if chosen and distortion(chosen) < _USABLE else None


def estimated_settings(programmer: Programmer, light: Light) -> list[CouplingSetting]:
    """The trains that may measure J, the quickest first. None is played, so some will be distorted.

    For each NV, each of _BANDS bands of spacings offers its allowed train with the most Fisher
    information on ln J in a second. `variance_s` is the inverse of that information:

        information = mean square slope / (variance of a shot × time of a shot)
        mean square slope = (A π J T)² / 6
        A = _USUAL_PARTNER × the train's background, or 0 if negative, × what T2 leaves
        variance of a shot = 4 × both NVs' bright light / this NV's step²
        time of a shot = T + the readout's overhead

    The slope in ln J is A π J t cos(π J t). Over the points t² averages T²/3, and cos² averages ½.
    A point is the difference of two branches with half its shots each, which gives the 4.

    The list is empty if J is 0, the NVs share a line, or no spacing allows a delay of
    _LEAST_REACH_SLOTS. Which trains of the other spacings are allowed is the rule of
    `_allowed_trains`. The counts go up to the plan's most pulses, but always include the smallest.
    """
    experiment = programmer.experiment
    pair = programmer.pair
    pulser = programmer.pulser
    coupling_MHz = abs(pair.coupling_MHz)
    spacings = np.unique(np.rint(_SPACINGS_NS / pulser.step_ns)).astype(int)
    spacings = spacings[pulser.most_lag(spacings) >= _LEAST_REACH_SLOTS * pulser.slot_steps]
    counts = _COUNTS[max(experiment.plan.max_pulses, _COUNTS[0]) >= _COUNTS]
    if shares_line(pair.lines_MHz) or not len(spacings) or not coupling_MHz:
        return []
    spacings_ns = pulser.step_ns * spacings
    lengths_us = 1e-3 * np.outer(spacings_ns, counts)  # this and what follows is (spacings, counts)
    lengths_s = 1e-6 * lengths_us
    phases = np.pi * coupling_MHz * lengths_us  # π J T
    is_allowed = _allowed_trains(programmer, spacings_ns, counts)
    found = []
    for qubit, estimator in enumerate(estimators_of(pair, pulser, programmer.doubts)):
        no_lag = np.zeros((len(spacings), 1))
        survival = estimator.survival(spacings_ns, counts, no_lag, pair.coupling_MHz)
        kept = survival.background.squeeze(axis=-1)
        each_count = np.tile(counts, len(spacings))
        decay = qubit_decay(Values(experiment), qubit, lengths_s.ravel(), each_count)
        amplitude = _USUAL_PARTNER * np.maximum(kept, 0) * np.exp(-decay.reshape(kept.shape))
        slopes_squared = (amplitude * phases) ** 2 / 6 * is_allowed
        shot_variance = 4 * light.bright.sum() / light.steps[qubit] ** 2
        shot_s = 1e-6 * (lengths_us + experiment.readout.overhead_us)
        information_per_s = slopes_squared / (shot_variance * shot_s)
        for band in np.array_split(np.arange(len(spacings)), min(_BANDS, len(spacings))):
            if (best := information_per_s[band].max()) > 0:
                spacing, count = np.argwhere(information_per_s[band] == best)[0]
                train = Train(int(counts[count]), int(spacings[band[spacing]]))
                found.append(CouplingSetting(qubit, train, float(1 / best)))
    return sorted(found, key=lambda each: each.variance_s)


def _allowed_trains(programmer: Programmer, spacings_ns: Array, counts: Array) -> Array:
    """Whether each train, of the length T = nτ, passes three checks. Shape (spacings, counts).

    The sine's J T/2 periods are at most _MOST_PERIODS, or else the train is the shortest of all.
    T and one π pulse fit into the plan's longest branch, if it has one. The train's filter |F(Ω)|
    at the source's line is below _MOST_FILTER_SHARE × T.
    """
    lengths_us = 1e-3 * np.outer(spacings_ns, counts)
    periods = abs(programmer.pair.coupling_MHz) * lengths_us / 2
    is_allowed = (periods <= _MOST_PERIODS) | (periods == periods.min())
    longest_us = programmer.experiment.plan.max_branch_us or np.inf
    is_allowed &= lengths_us + 1e-3 * programmer.pulser.pi_ns <= longest_us
    spacings_s = 1e-9 * spacings_ns[:, None]
    rate = np.array(programmer.rate)
    filter_us = 1e6 * np.abs(shifted_cp_filter(rate, counts, spacings_s, shift_deg=np.zeros(1)))
    return is_allowed & (filter_us < _MOST_FILTER_SHARE * lengths_us)


@lru_cache(maxsize=1024)
def _distortion(pair: Pair, pulser: Pulser, qubit: int, train: Train) -> float:
    """The rms distance of the played curve from a sine at the pair's J, over that sine's amplitude.

    The sine is offset + amplitude × sin(π J t), fitted by least squares over the acting times t. At
    some spacings the pulses' errors on the nitrogen's lines add up, and bend the curve.
    """
    branches = _branches(qubit, train, pulser, shots=1)  # the player ignores the shots
    program = Program(pair.field_mT, pair.lines_MHz, pulser.shape, branches)
    value = _played_curve(pair, program, qubit)
    sine = np.sin(np.pi * pair.coupling_MHz * _acting_times_us(program))
    amplitude, offset = np.polyfit(sine, value, deg=1)
    return float(np.std(value - offset - amplitude * sine) / (abs(amplitude) + _LEAST_AMPLITUDE))


def _played_curve(pair: Pair, program: Program, qubit: int) -> Array:
    """For each delay, the difference of that NV's chance of level 0 between the two branches."""
    return np.array([-np.diff(play(pair, c)[0, :, qubit])[0] for c in phase_cycles_of(program)])


def _branches(qubit: int, train: Train, pulser: Pulser, shots: int) -> tuple[Branch, ...]:
    """Each delay has two, which read out with opposite phases. `shots` are those of all."""
    delays = np.linspace(pulser.most_lag(train.spacing), pulser.slot_steps, _POINTS)
    delays = np.unique(np.rint(delays)).astype(int)[::-1]
    each = max(round(shots / (2 * len(delays))), 1)
    return tuple(
        Branch(each, coupling_pulses(qubit, train, delay, phase_deg, pulser))
        for delay in delays.tolist()
        for phase_deg in (0, 180)
    )


def coupling_program(programmer: Programmer, setting: CouplingSetting, seconds: float) -> Program:
    pulser = programmer.pulser
    train = setting.train
    overhead_us = programmer.experiment.readout.overhead_us
    shot_s = 1e-9 * train.duration * pulser.step_ns + 1e-6 * overhead_us
    branches = _branches(setting.qubit, train, pulser, round(seconds / shot_s))
    labels = {"about": "The pair's coupling", "field": programmer.number}
    return Program(programmer.asked_mT, programmer.pair.lines_MHz, pulser.shape, branches, labels)


def fit_coupling(pair: Pair, program: Program, steps: list[float]) -> Coupling:
    """|J| and its error in kHz, from a program of `coupling_program` with its counts.

    The NV that holds the phase is that of the first pulse. A point is the difference in light of a
    delay's two branches, over that NV's entry of `steps`: the photons a shot that it loses when it
    is flipped. `_fit_sine` gives J₀ ± σ from those points.

    Real pulses slow the sine by some per cent. So the program is played for a pair with the
    coupling J₀, and that curve is fitted in the same way, which gives J₁. Then

        bias = J₁/J₀ − 1, clipped to ±_MOST_BIAS
        J = J₀ / (1 + bias)
        error² = σ² + (_MODEL_ERROR² + (bias/2)²) J₀²

    Unless σ is below _ROUGH × J₀, nothing is played and the bias is 0.
    """
    first_pulse = program.branches[0].pulses[0]
    qubit = int(first_pulse[QUBIT]) - 1
    times_us = _acting_times_us(program)
    photons, errors = (each.reshape(-1, 2) / steps[qubit] for each in light_of(program))
    value = photons[:, 0] - photons[:, 1]
    error = np.hypot(*errors.T)
    fit = _fit_sine(times_us, value, error)
    bias = 0.0
    if fit.error < _ROUGH * fit.value:
        played = _played_curve(replace(pair, measured_coupling_kHz=1e3 * fit.value), program, qubit)
        ratio = _fit_sine(times_us, played, error).value / fit.value
        bias = float(np.clip(ratio - 1, -_MOST_BIAS, _MOST_BIAS))
    error_MHz = np.hypot(fit.error, np.hypot(_MODEL_ERROR, bias / 2) * fit.value)
    fine_us = np.linspace(0, times_us.max(), _DRAWN_POINTS)
    curve = Curve(
        title="Coupling",
        x_label="Acting time (µs)",
        y_label=f"Signal of NV {qubit + 1}",
        x=times_us,
        y=value,
        error=error,
        fit_x=fine_us,
        fit_y=_sine(fit, fine_us),
    )
    return Coupling(1e3 * fit.value / (1 + bias), 1e3 * float(error_MHz), curve)


def _sine(fit: ScanFit, times_us: Array) -> Array:
    """offset + amplitude × sin(π J t) at the acting times t, where `fit.value` is J in MHz."""
    return fit.offset + fit.amplitude * np.sin(np.pi * fit.value * times_us)


def _fit_sine(times_us: Array, value: Array, error: Array) -> ScanFit:
    """Fits offset + amplitude × sin(π J t), with J in MHz and an amplitude of either sign.

    J is scanned from 0 to where the points' mean distance is half a period. That is done once for
    each sign, with the amplitude's size within _AMPLITUDES, and the fit with the lower χ² is
    returned. If the other is worse by less than _RIVAL_CHI2, the difference of their two J joins
    the error in quadrature.
    """
    highest_MHz = (len(times_us) - 1) / np.ptp(times_us)  # the period is 2/J
    trials_MHz = np.linspace(0, highest_MHz, _TRIAL_COUPLINGS)
    shapes = np.sin(np.pi * np.outer(trials_MHz, times_us))
    rising, falling = (
        scanned_fit(trials_MHz, sign * shapes, value, error, _AMPLITUDES) for sign in (1, -1)
    )
    fits = [rising, falling._replace(amplitude=-falling.amplitude)]
    chi2 = [np.sum(((_sine(each, times_us) - value) / error) ** 2) for each in fits]
    best = fits[int(np.argmin(chi2))]
    if abs(chi2[0] - chi2[1]) < _RIVAL_CHI2:
        return best._replace(error=float(np.hypot(best.error, rising.value - falling.value)))
    return best


def _acting_times_us(program: Program) -> Array:
    """The time ∫ f₁ f₂ dt in µs for which the coupling acts, at each delay: shape (delays,).

    Each NV's f = ±1 changes sign at its π pulses, which are all of a branch's pulses but the first
    and the last. So the integral is the sum of the waits between the pulses' centres, with signs
    that alternate from +. A delay's two branches have the same timing.
    """
    times_us = []
    for branch in program.branches[::2]:
        centres_ns = branch.pulses[:, START_NS] + branch.pulses[:, LENGTH_NS] / 2
        waits_us = 1e-3 * np.diff(centres_ns)
        times_us.append(waits_us[::2].sum() - waits_us[1::2].sum())
    return np.array(times_us)
