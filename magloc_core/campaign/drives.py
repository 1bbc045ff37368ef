"""A Rabi program for each NV, and the drive that its counts give.

Each branch turns one NV by k × 90°, with the same pulses as every other program. If the true angle
is g times the one asked for, the NV's chance of level 0 is about (1 + cos(g k π/2)) / 2. Short
branches tell which g it is, and long ones tell it finely.
"""

from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.programs import ANGLE_DEG, Branch, Program
from magloc_core.physics.light import Light
from magloc_core.pulses.compiler import turning_pulses
from magloc_core.pulses.counts import light_of
from magloc_core.pulses.player import phase_cycles_of, play
from magloc_core.pulses.programmer import Programmer
from magloc_core.solve.traces.fitting import Curve, scanned_fit

#: Neighbours are a quarter period apart, so one of them always lies on a flank.
_QUARTER_TURNS = np.array([0, 1, 2, 3, 5, 7, 8, 9, 15, 16, 17, 23, 24, 25])
_ALWAYS_PLAYED = 5  # so many of the shortest are kept whatever the plan's limits, to leave a fit
_GAINS = np.linspace(0.6, 1.4, 801)  # the π pulse must be right to 40%; the steps are 0.1%
#: About the cosine's g, the player is asked at these gains. It knows that the nitrogen's lines
#: lie off the tone, which speeds the turning by about 1%.
_PLAYED_OFFSETS = np.linspace(-0.04, 0.03, 5)
_FINE_GAINS = 701  # over those offsets, in steps of 0.01%
_ROUGH = 0.015  # with a larger error the cosine is good enough
_ANY_STEP = (0, np.inf)  # the limits of the fitted step, since a flip can only darken an NV
_DRAWN_POINTS = 300  # of the fitted curve


@dataclass(frozen=True, eq=False)
class Drive:
    gain: float  # the true angle over the one asked for
    error: float
    step: float  # the photons a shot that the NV loses when it is flipped
    step_error: float
    curve: Curve


def rabi_program(programmer: Programmer, qubit: int, shots: int) -> Program:
    """One NV's Rabi program, with `shots` shared evenly between the turning angles."""
    each = max(shots // len(_QUARTER_TURNS), 1)
    longest_ns = 1e3 * (programmer.experiment.plan.max_branch_us or np.inf)
    most_pulses = programmer.experiment.plan.max_pulses
    every = (Branch(each, turning_pulses(qubit, k, programmer.pulser)) for k in _QUARTER_TURNS)
    branches = tuple(
        branch
        for index, branch in enumerate(every)
        if index < _ALWAYS_PLAYED
        or (branch.duration_ns <= longest_ns and len(branch.pulses) <= most_pulses)
    )
    labels = {"about": f"Rabi oscillation of NV {qubit + 1}", "field": programmer.number}
    lines_MHz = programmer.pair.lines_MHz
    return Program(programmer.asked_mT, lines_MHz, programmer.pulser.shape, branches, labels)


def rabi_shots(light: Light, qubit: int, error: float) -> float:
    """The shots that measure the gain g to `error`: variance of a shot / (⟨slope²⟩ error²).

    The light's slope in g is step × (kπ/4) sin(g k π/2), and sin² is ½ on average. A shot's Poisson
    variance is taken as the bright level of both NVs.
    """
    slopes = light.steps[qubit] * _QUARTER_TURNS * np.pi / 4
    return float(light.bright.sum() / (np.mean(slopes**2) / 2) / error**2)


def fit_drive(programmer: Programmer, qubit: int, program: Program) -> Drive:
    """Fits photons = offset − step × (1 − cos(g × angle))/2 to a Rabi program with its counts.

    A branch's angle is the sum of its pulses' angles, and g is scanned over _GAINS. If its error is
    below _ROUGH, g and the step come from a second fit, of offset + step × `_played_shapes`. That
    one scans the range of _PLAYED_OFFSETS about the first g. The curve that is drawn is always the
    first fit's cosine.
    """
    angles = np.radians([branch.pulses[:, ANGLE_DEG].sum() for branch in program.branches])
    photons, error = light_of(program)

    def flipped(gain: Array | float, angles: Array) -> Array:
        return (1 - np.cos(np.multiply.outer(gain, angles))) / 2

    fit = rough = scanned_fit(_GAINS, -flipped(_GAINS, angles), photons, error, _ANY_STEP)
    if rough.error < _ROUGH:
        gains = rough.value + np.linspace(_PLAYED_OFFSETS[0], _PLAYED_OFFSETS[-1], _FINE_GAINS)
        shapes = _played_shapes(programmer, qubit, program, rough.value, gains)
        fit = scanned_fit(gains, shapes, photons, error, _ANY_STEP)
    fine = np.linspace(0, angles.max(), _DRAWN_POINTS)
    curve = Curve(
        title=f"Drive of NV {qubit + 1}",
        x_label="Turns asked for",
        y_label="Photons a shot",
        x=angles / (2 * np.pi),
        y=photons,
        error=error,
        fit_x=fine / (2 * np.pi),
        fit_y=rough.offset - rough.amplitude * flipped(rough.value, fine),
    )
    return Drive(fit.value, fit.error, fit.amplitude, fit.amplitude_error, curve)


def _played_shapes(
    programmer: Programmer, qubit: int, program: Program, near: float, gains: Array
) -> Array:
    """Both NVs' light after each branch, over the step of NV `qubit`. Shape (gains, branches).

    The program is played at the five gains g = `near` + _PLAYED_OFFSETS, as the drive error g − 1
    of both tones. A polynomial of degree four in g − `near` goes through those five exactly, and is
    evaluated at `gains`.
    """
    no_line_errors = (0.0, 0.0)
    errors = [(drive, drive, *no_line_errors) for drive in (near - 1 + _PLAYED_OFFSETS).tolist()]
    light = Light.of(programmer.experiment)
    played = np.empty((len(errors), len(program.branches)))
    for cycle in phase_cycles_of(program):
        played[:, list(cycle.branch_indices)] = light.photons(play(programmer.pair, cycle, errors))
    coefficients = np.polyfit(_PLAYED_OFFSETS, played / light.steps[qubit], deg=len(errors) - 1)
    return np.vander(gains - near, len(errors)) @ coefficients
