"""The programs that find an electron's line and calibrate its radio pulse, and their fits.

Both step the radio pulses of one echo, the probe. If each flips the electron with the chance r, and
perfect flips would give the phase φ, the echo keeps

    W = 1 − 2r(1 − r)(1 − cos φ/2) − r²(1 − cos φ)

The electron's place is not known yet, so the fits try several φ.
"""

from dataclasses import dataclass, replace

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.programs import (
    ANGLE_DEG,
    QUBIT,
    RADIO,
    RADIO_TONE,
    START_NS,
    Branch,
    Program,
)
from magloc_core.planning.next_step.offers import Offer
from magloc_core.pulses.compiler import Train, radio_test_pulses
from magloc_core.pulses.counts import light_of
from magloc_core.pulses.echoes import ECHO_PULSES
from magloc_core.pulses.programmer import Programmer
from magloc_core.pulses.radio import Burst
from magloc_core.solve.traces.fitting import Curve, ScanFit, scanned_fit

_QUARTER_TURNS = range(7)  # of each radio pulse in the Rabi program, up to 1½ turns
_GAINS = np.linspace(0.35, 1.7, 271)  # true angles over those asked for, in steps of 0.5%
_TONE_STEPS = np.arange(-3, 4)
_TONE_STEP = 0.45  # of 1/length, so three tones lie on the line
_TRIAL_LINES = 271  # 45 from one tone to the next
_PROFILE_POINTS = 30  # detunings at which the flip chance is computed, and then interpolated
_PHASES = np.pi * np.array([0.5, 1, 1.25, 1.5, 1.75])  # the φ that are tried
_ANY_AMPLITUDE = (0, np.inf)  # the limits of the fitted echo, which cannot be negative
_DRAWN_POINTS = 200  # of the fitted Rabi curve
#: Of the fitted amplitude. A clear signal needs many, since the fit picks the best of many shapes.
#: A hint is enough to play the same probe again.
_CLEAR_SIGMAS = 4.5
HINT_SIGMAS = 2.5
#: A curve needs about as many shots as so many rows with their least time.
_ROWS_A_CURVE = 3.5
_LONGEST_S = 600.0  # for one curve, which bounds what a blind probe can waste
_MOST_PROBES = 3  # one for each attempt at the calibration
#: A curve's time goes as 1/signal², but the signal is only a guess, and counts within these bounds.
_TRUSTED_SIGNALS = (0.8, 1.2)
_DOUBTFUL_SHARE = 0.3  # a probe is judged by its signal in this share of the belief, the weakest
_LEAST_SIGNAL = 1e-3  # so that an echo which is expected to show nothing can still be chosen
_SPARE_SLOTS = 4  # of a probe's τ, which keep a burst of radio pulses clear of the NV's own


@dataclass(frozen=True)
class Probe:
    """The echo on one NV with which the electron is sought."""

    qubit: int
    spacing: int  # in steps of the clock


@dataclass(frozen=True, eq=False)
class RadioFit:
    value: float  # the line in MHz, or the true angle over the one asked for
    error: float
    sigmas: float  # of the signal
    curve: Curve

    @property
    def is_clear(self) -> bool:
        return self.sigmas > _CLEAR_SIGMAS


def probes_of(offer: Offer) -> list[tuple[Probe, float]]:
    """Up to _MOST_PROBES probes for the electron, best first, each with a curve's time in s.

    An echo may serve if it is usable, is on one NV, and has a τ with room for the longest burst of
    the Rabi program and _SPARE_SLOTS. With

        signal = the _DOUBTFUL_SHARE quantile of 1 − W over the belief's samples
        time = _ROWS_A_CURVE × the echo's least time, as if it had not been played yet

    they are ranked by signal²/time. After each choice, that NV's echoes are dropped unless they are
    at least twice as long, so that the next probe differs.

    A curve gets time/signal² seconds, with the signal clipped to _TRUSTED_SIGNALS, and at most
    _LONGEST_S.
    """
    rows = offer.rows
    pulser = offer.programmer.pulser
    seconds = _ROWS_A_CURVE * replace(offer, spent_s=0 * offer.spent_s).least_times_s
    signal = np.quantile(1 - offer.forecast.value[0], _DOUBTFUL_SHARE, axis=1).clip(_LEAST_SIGNAL)
    room_ns = pulser.step_ns * (
        max(_QUARTER_TURNS) * (pulser.radio_steps + pulser.gap_steps)
        + _SPARE_SLOTS * pulser.slot_steps
    )
    is_usable = offer.forecast.is_usable[0] & ~rows.is_gated & (rows.tau_ns > room_ns)
    merit = is_usable * signal**2 / seconds
    chosen = []
    for _ in range(_MOST_PROBES):
        if merit.max() > 0:
            chosen.append(best := int(merit.argmax()))
            is_alike = (rows.coherence == rows.coherence[best]) & (
                rows.tau_ns < 2 * rows.tau_ns[best]
            )
            merit = merit * ~is_alike
    return [
        (
            Probe(int(rows.coherence[row]), round(rows.tau_ns[row] / pulser.step_ns)),
            float(min(seconds[row] / np.clip(signal[row], *_TRUSTED_SIGNALS) ** 2, _LONGEST_S)),
        )
        for row in chosen
    ]


def probe_in(program: Program, step_ns: float) -> Probe:
    """The probe that a program has played, read from the times of its first and last pulse."""
    pulses = program.branches[0].pulses
    first, *_, last = pulses[pulses[:, QUBIT] != RADIO]
    return Probe(
        int(first[QUBIT]) - 1, round((last[START_NS] - first[START_NS]) / step_ns / ECHO_PULSES)
    )


def _program(
    programmer: Programmer, probe: Probe, quarter_turns: list[int], shots: int, about: str
) -> Program:
    train = Train(ECHO_PULSES, probe.spacing)
    pulser = programmer.pulser
    branches = tuple(
        Branch(shots, pulses)
        for turns in quarter_turns
        for pulses in radio_test_pulses(probe.qubit, train, turns, pulser)
    )
    labels = {"about": about, "field": programmer.number}
    return Program(programmer.asked_mT, programmer.tones_MHz, pulser.shape, branches, labels)


def _shots(programmer: Programmer, probe: Probe, seconds: float, points: int) -> int:
    """For each branch, if `points` pairs of branches share the time."""
    echo_s = 1e-9 * ECHO_PULSES * probe.spacing * programmer.pulser.step_ns
    return max(
        round(seconds / (echo_s + 1e-6 * programmer.experiment.readout.overhead_us) / points / 2), 1
    )


def line_programs(programmer: Programmer, probe: Probe, seconds: float) -> list[Program]:
    """One for each tone, and one without the radio."""
    pulser = programmer.pulser
    shots = _shots(programmer, probe, seconds, len(_TONE_STEPS) + 1)
    step_MHz = 1e3 * _TONE_STEP / (pulser.radio_steps * pulser.step_ns)
    on = _program(programmer, probe, [2], shots, "The electron's line")
    tones_MHz = (programmer.radio_MHz + step_MHz * _TONE_STEPS).round(4).tolist()
    programs = [replace(on, frequency_MHz=(*on.frequency_MHz[:2], tone)) for tone in tones_MHz]
    return [*programs, _program(programmer, probe, [0], shots, "The echo without the radio")]


def rabi_programs(programmer: Programmer, probe: Probe, seconds: float) -> list[Program]:
    shots = _shots(programmer, probe, seconds, len(_QUARTER_TURNS))
    about = "Rabi oscillation of the electron"
    return [_program(programmer, probe, list(_QUARTER_TURNS), shots, about)]


def _echoes(programs: list[Program]) -> tuple[Array, Array]:
    """Each pair of branches' difference in photons a shot, and its error."""
    photons, errors = (
        np.concatenate(each).reshape(-1, 2) for each in zip(*map(light_of, programs), strict=True)
    )
    return photons[:, 0] - photons[:, 1], np.hypot(*errors.T)


def _echo_kept(flip: Array, phase: Array | float) -> Array:
    """The W of this module's docstring, from the flip chance r and the phase φ in radians."""
    return 1 - 2 * flip * (1 - flip) * (1 - np.cos(phase / 2)) - flip**2 * (1 - np.cos(phase))


def _fitted(trials: Array, flips: Array, echo: Array, error: Array) -> tuple[ScanFit, float]:
    """Fits echo = offset + amplitude × W(r, φ), and gives the fit and the best φ in radians.

    `trials` holds the values of the sought parameter, and `flips` (trials, points) is r for each.
    One `scanned_fit` covers every pair of a trial and one of _PHASES, so the doubt about φ widens
    the error. The best φ is the one of least χ² at the fitted trial, offset and amplitude.
    """
    shapes = _echo_kept(flips, _PHASES[:, None, None])  # (phases, trials, points)
    for_each_phase = np.tile(trials, len(_PHASES))
    fit = scanned_fit(for_each_phase, shapes.reshape(-1, len(echo)), echo, error, _ANY_AMPLITUDE)
    at_best = shapes[:, np.abs(trials - fit.value).argmin()]
    chi2 = np.sum(((fit.offset + fit.amplitude * at_best - echo) / error) ** 2, axis=1)
    return fit, float(_PHASES[chi2.argmin()])


def _found(fit: ScanFit, curve: Curve) -> RadioFit:
    return RadioFit(fit.value, fit.error, fit.amplitude / fit.amplitude_error, curve)


def fit_line(programs: list[Program]) -> RadioFit:
    """The electron's line in MHz, from `line_programs` with their counts.

    `_fitted` tries _TRIAL_LINES frequencies from the first tone to the last. In each program, r is
    the flip chance of one radio pulse at the detuning |line − tone|. That is interpolated linearly
    between _PROFILE_POINTS detunings. The last program has no radio pulses, so it has r = 0, and is
    fitted but not drawn.
    """
    echo, error = _echoes(programs)
    tones_MHz = np.array([each.frequency_MHz[RADIO_TONE] for each in programs[:-1]])
    branch = programs[0].branches[0]
    first_pulse = branch.pulses[branch.is_radio][:1]
    burst = Burst(centre_ns=0, pulses=first_pulse)  # its flip chance does not use the centre
    offsets_MHz = np.linspace(0, float(np.ptp(tones_MHz)), _PROFILE_POINTS)
    profile = [burst.flip_chance(programs[0].shape, each) for each in offsets_MHz.tolist()]
    lines_MHz = np.linspace(tones_MHz[0], tones_MHz[-1], _TRIAL_LINES)
    flips = np.interp(np.abs(lines_MHz[:, None] - tones_MHz), offsets_MHz, profile)
    without_radio = np.zeros(len(lines_MHz))
    fit, phase = _fitted(lines_MHz, np.column_stack([flips, without_radio]), echo, error)
    fitted = _echo_kept(np.interp(np.abs(lines_MHz - fit.value), offsets_MHz, profile), phase)
    curve = Curve(
        title="The electron's line",
        x_label="Radio tone (MHz)",
        y_label="Echo (photons a shot)",
        x=tones_MHz,
        y=echo[:-1],
        error=error[:-1],
        fit_x=lines_MHz,
        fit_y=fit.offset + fit.amplitude * fitted,
    )
    return _found(fit, curve)


def fit_rabi(programs: list[Program]) -> RadioFit:
    """The radio's true angle over the one asked for, from `rabi_programs` with their counts.

    `_fitted` tries each g of _GAINS, with r = sin²(π g × turns). Here `turns` is the angle asked
    for in one burst, over 360°. A branch has ECHO_PULSES equal bursts, and each point is a pair of
    branches with the same ones.
    """
    echo, error = _echoes(programs)
    branches = programs[0].branches[::2]
    turns = np.array([b.pulses[b.is_radio, ANGLE_DEG].sum() for b in branches]) / 360 / ECHO_PULSES
    fit, phase = _fitted(_GAINS, np.sin(np.pi * np.outer(_GAINS, turns)) ** 2, echo, error)
    fine = np.linspace(0, turns.max(), _DRAWN_POINTS)
    fitted = fit.offset + fit.amplitude * _echo_kept(np.sin(np.pi * fit.value * fine) ** 2, phase)
    curve = Curve(
        title="Radio drive",
        x_label="Turns asked for",
        y_label="Echo (photons a shot)",
        x=turns,
        y=echo,
        error=error,
        fit_x=fine,
        fit_y=fitted,
    )
    return _found(fit, curve)
