"""Which kind of trace a sweep of a time is, from its shape and from the words in its file.

A decoupling sweep is a window around a dip, far from zero. The other kinds start near zero, so only
such a trace is tried as an oscillation, as fringes and as a decay.
"""

from dataclasses import dataclass

import numpy as np

from magloc_core.solve.inference.statistics import NORMAL_MAD
from magloc_core.solve.traces.fitting import Points, ShapeFit, polynomial_chi2
from magloc_core.solve.traces.timed import fit_decay, fit_fringes, fit_oscillation

FEWEST_POINTS = 8
_NEAR_ZERO = 0.2  # of the last time, the latest first time of any other kind
_CLEAR_CHI2 = 30.0  # what a feature must gain over a featureless trace
#: A model fits if it misses by no more than this times the noise's variance, or if it leaves only
#: this share of the trace's variance. Real traces are never quite their model.
_FITTING_CHI2, _FITTING_SHARE = 1.8, 0.02
#: The noise itself is only estimated, so χ² per degree of freedom may be higher by so many of its
#: standard deviations.
_FITTING_SIGMAS = 4
_BEATING = 2.0  # with beats, a single wave that still fits must leave so many times the χ²
_FEWEST_PERIODS = 0.9
_LONGEST_RABI_NS = 4000.0  # a slower oscillation may be the revivals of an echo
_MOST_RABI_PHASE_DEG = 60.0
_LEAST_DECAY = 0.5  # of the amplitude, by the end of the sweep; with less, T2 is a guess
_DIP_SIGMAS = 4.5  # of three neighbours' mean, from a fitted decay
#: Of the errors' variance. A fit that leaves less has followed the noise, and is no surer for it.
_LEAST_VARIANCE = 0.5
#: What fringes must gain over both a single wave and a smooth trace; chosen by trial.
_BEATS_CHI2 = 40.0
_FEWEST_FOR_FRINGES = 25  # points; fringes have up to ten parameters


@dataclass(frozen=True, eq=False)
class Recognised:
    kind: str  # "decoupling", "rabi", "ramsey" or "echo"
    rival: str = ""  # another kind that it may be
    fit: ShapeFit | None = None  # of the kind, or else of the rival


def _fits(points: Points, fit: ShapeFit) -> bool:
    """Whether the model describes the trace. For ν degrees of freedom, either test is enough:

    - χ²/ν < `_FITTING_CHI2` + `_FITTING_SIGMAS` × √(2/ν);
    - χ² is less than `_FITTING_SHARE` of the χ² that a constant leaves.
    """
    leaves_little = fit.chi2 < _FITTING_SHARE * polynomial_chi2(points, degree=0)
    allowed = _FITTING_CHI2 + _FITTING_SIGMAS * np.sqrt(2 / fit.freedom)
    return bool(fit.reduced_chi2 < allowed or leaves_little)


def _gain(poorer_chi2: float, fit: ShapeFit) -> float:
    """The drop in χ² over the fit's reduced χ², since the stated errors may be too small."""
    return (poorer_chi2 - fit.chi2) / max(fit.reduced_chi2, _LEAST_VARIANCE)


def _has_dip(points: Points, decay: ShapeFit) -> bool:
    """Whether the mean of three neighbouring residuals is over `_DIP_SIGMAS` of its errors from 0.

    Either sign counts, since the light may rise where the coherence dips. The noise is the median
    |residual| over that of a standard normal. It is at least the stated error, or √_LEAST_VARIANCE
    of an estimated one.
    """
    misses = (points.y - decay.model(points.x)) / points.error
    least_noise = 1 if points.has_errors else np.sqrt(_LEAST_VARIANCE)
    noise = max(np.median(np.abs(misses)) / NORMAL_MAD, least_noise)
    return bool(
        np.abs(np.convolve(misses, np.ones(3), "valid")).max() > _DIP_SIGMAS * noise * 3**0.5
    )


def recognised(points: Points, hint: str = "") -> Recognised:
    """x is in ns. `hint` is the kind that the file's own words name. It settles what the shape
    leaves open, and never makes a model fit."""
    if len(np.unique(points.x)) < FEWEST_POINTS or points.x[0] > _NEAR_ZERO * points.x[-1]:
        return Recognised("decoupling")
    found = _by_shape(points, hint)
    if hint == "decoupling" and found.kind != hint:
        return Recognised(hint, found.kind, found.fit)
    if hint in (found.kind, found.rival) and hint:
        return Recognised(hint, fit=found.fit)
    return found


def _by_shape(points: Points, hint: str) -> Recognised:
    """The kind whose model `_fits` and has enough `_gain`. The first of these that applies decides.

    1. Fringes gain `_BEATS_CHI2` over a single wave and over a smooth trace, which is the better of
       a decay and a straight line. That is Ramsey, unless one wave fits too, and either the hint is
       "rabi" or it leaves less than `_BEATING` times the fringes' χ². Fringes need at least
       `_FEWEST_FOR_FRINGES` points.
    2. One wave gains `_CLEAR_CHI2` over a smooth trace. With fewer than `_FEWEST_PERIODS` periods,
       or one longer than `_LONGEST_RABI_NS`, it is decoupling; the rival is Ramsey if so hinted,
       and else Rabi. Otherwise it is Ramsey if so hinted, Rabi if its phase is within
       `_MOST_RABI_PHASE_DEG` of a cosine's, and else Ramsey with the rival Rabi.
    3. A decay gains `_CLEAR_CHI2` over a constant, and leaves no dip. It is an echo if it has lost
       more than `_LEAST_DECAY` by the end, and else decoupling with the rival echo.
    4. Anything else is decoupling.
    """
    decay, wave = fit_decay(points), fit_oscillation(points)
    fringes = fit_fringes(points) if len(points.x) >= _FEWEST_FOR_FRINGES else wave
    smooth_chi2 = min(decay.chi2, polynomial_chi2(points, degree=1))
    has_beats = _gain(min(wave.chi2, smooth_chi2), fringes) > _BEATS_CHI2
    is_one_wave = hint == "rabi" or wave.chi2 < _BEATING * fringes.chi2
    is_one_wave &= _fits(points, wave)
    if has_beats and _fits(points, fringes) and not is_one_wave:
        return Recognised("ramsey", fit=fringes)
    frequency_GHz, _, _ = wave.values
    if _gain(smooth_chi2, wave) > _CLEAR_CHI2 and _fits(points, wave):
        if frequency_GHz * points.x[-1] < _FEWEST_PERIODS or 1 / frequency_GHz > _LONGEST_RABI_NS:
            return Recognised("decoupling", hint if hint == "ramsey" else "rabi", wave)
        _, cosine, sine = wave.amplitudes
        starts_bright = np.degrees(np.abs(np.arctan2(sine, cosine))) < _MOST_RABI_PHASE_DEG
        if hint == "ramsey":
            return Recognised("ramsey", fit=wave)
        return Recognised("rabi", fit=wave) if starts_bright else Recognised("ramsey", "rabi", wave)
    if _gain(polynomial_chi2(points, degree=0), decay) > _CLEAR_CHI2 and _fits(points, decay):
        t2_ns, exponent = decay.values
        has_ended = np.exp(-((points.x[-1] / t2_ns) ** exponent)) < 1 - _LEAST_DECAY
        if not _has_dip(points, decay):
            return (
                Recognised("echo", fit=decay)
                if has_ended
                else Recognised("decoupling", "echo", decay)
            )
    return Recognised("decoupling")
