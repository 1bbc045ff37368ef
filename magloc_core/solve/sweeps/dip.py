"""The dips in a τ sweep: fitted, judged, and put into words."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice
from magloc_core.model.control import MAX_PULSES
from magloc_core.model.measurements import OTHER_KIND, Sweep
from magloc_core.model.sample import LINE_SHAPES
from magloc_core.model.wording import prints_anywhere, short, with_error
from magloc_core.physics.validity import SATURATED_CHI
from magloc_core.solve.sweeps.curve import Curve, CurveFitter, Notch, line_shape
from magloc_core.solve.sweeps.dip_search import (
    DETECTION_CHI2,
    best_curve,
    first_curve,
    point_noise,
    threshold_factor,
    variance_of,
)
from magloc_core.solve.sweeps.unfitted import BATH, bath_notice, unfitted_notices

#: By so many errors a sweep must fall and rise again, to have a dip of any shape. It is high
#: because the largest of many differences is taken.
_CLEAR_SIGMAS = 7.0
#: A coherence counts as negative if one point, or the mean of three, is so many errors below 0.
#: Noise about 0 does that less than once in 100,000 points.
_NEGATIVE_POINT_SIGMAS = 5
_NEGATIVE_MEAN_SIGMAS = 4.5
#: Residuals count as correlated beyond so many errors, which noise passes once in 4,000 sweeps,
_CORRELATED_SIGMAS = 3.5
#: unless their mean square is below this: a miss of 1% of the signal is not worth a warning.
_NEGLIGIBLE_MEAN_SQUARE = 1e-4
_LEAST_RISE = 0.1  # the share of its depth by which a dip must rise again on both sides
_ON_BASELINE = 0.1  # a sweep's end counts as baseline if the line shape has fallen to this
_DECAY_STEPS = 30  # evaluations for the fit of a decay alone, which has only three parameters
#: For a dip that no notch describes: the quantile of the points that stands for the baseline, and
#: the least share of it that is taken to be left, which limits χ to 4.6.
_BASELINE_QUANTILE = 0.9
_LEAST_LEFT = 0.01
_NEAR_WIDTHS = 2  # in lobes that the linewidth has widened; a sharp dip's first zeros lie there
_FEWEST_NEAR_POINTS = 3  # fewer cannot give a depth, a centre and a width
_AT_BOUND = 1e-3  # a centre within this share of an end's τ has run into the bound of the fit


class HarmonicAssumed(Notice):
    """The dip's width has overruled the harmonic that was stated."""


@dataclass(frozen=True)
class Dip:
    """One fitted dip. At its centre the signal is exp(−χ) of the baseline. The linewidth is the
    full width at half height, and all errors are standard errors.
    """

    resonance_tau_ns: float
    resonance_error_ns: float
    chi: float
    chi_error: float
    linewidth_kHz: float | None  # None if it was not fitted
    linewidth_error_kHz: float | None
    harmonic: int
    line: str

    @prints_anywhere
    def __str__(self) -> str:
        text = (
            f"at τ = {with_error(self.resonance_tau_ns, self.resonance_error_ns)} ns, with χ = "
            f"{with_error(self.chi, self.chi_error)}"
        )
        if self.linewidth_kHz is not None:
            width = with_error(self.linewidth_kHz, self.linewidth_error_kHz or 0)
            text += f" and a {LINE_SHAPES[self.line]} linewidth of {width} kHz"
        return text + (f" (harmonic {self.harmonic})" if self.harmonic > 1 else "")


@dataclass(frozen=True, eq=False)
class DipFit:
    """The dips of a τ sweep. Its own numbers are those of the deepest; with a stated harmonic, of
    the first.

    Attributes:
        status: "dip" or "no_dip".
        resonance_tau_ns: The place of the deepest dip, in ns.
        chi: Its attenuation, with `chi_error`.
        linewidth_kHz: Its full width in kHz, if that was fitted.
        dips: All of them, in order of τ.
        warnings: Each is a `Notice`.
        to_dict(): What the command prints with --json.

    Example:
        print(ml.fit_dip(ml.read_sweep("tutorial/depth-64.csv")).chi)
    """

    status: Literal["dip", "no_dip"]
    resonance_tau_ns: float | None
    resonance_error_ns: float | None
    chi: float | None
    chi_error: float | None
    linewidth_kHz: float | None
    linewidth_error_kHz: float | None
    reduced_chi2: float | None  # None if the sweep has no errors
    warnings: tuple[Notice, ...]
    signal: Callable[[Array], Array] = field(repr=False)  # the fitted curve, for τ in ns
    baseline: Callable[[Array], Array] = field(repr=False)
    dips: tuple[Dip, ...] = ()  # in order of τ

    @property
    def main(self) -> Dip | None:
        return next((d for d in self.dips if d.resonance_tau_ns == self.resonance_tau_ns), None)

    @property
    def is_fitted(self) -> bool:
        """False for a ¹³C bath or another kind of trace, whose `signal` only joins the points."""
        return not any(notice.code in (BATH, OTHER_KIND) for notice in self.warnings)

    def about(self, dip: Dip | None) -> "DipFit":
        """With that one's numbers as its own."""
        return self if dip is None else dataclasses.replace(self, **_numbers_of(dip))

    def to_dict(self) -> dict[str, Any]:
        values = {name: value for name, value in vars(self).items() if not callable(value)}
        return values | {
            "dips": [dict(vars(dip)) for dip in self.dips],
            "warnings": [notice.to_dict() for notice in self.warnings],
        }

    @property
    def summary(self) -> str:
        if any(notice.code == BATH for notice in self.warnings):
            return "The coherence collapses and revives, which is no dip."
        if any(notice.code == OTHER_KIND for notice in self.warnings):
            return "This is no decoupling sweep, so it has no dip."
        if self.status == "no_dip":
            return "No dip stands out from the baseline."
        count = "A dip" if len(self.dips) == 1 else f"{len(self.dips)} dips:"
        return f"{count} {'; '.join(map(str, self.dips))}."

    @prints_anywhere
    def __str__(self) -> str:
        return "\n".join([self.summary, *(f"Warning: {n.message}" for n in self.warnings)])


def _numbers_of(dip: Dip | None) -> dict[str, Any]:
    names = (each.name for each in dataclasses.fields(Dip) if each.name not in ("harmonic", "line"))
    return {name: getattr(dip, name, None) for name in names}


def chi_of_dips(dips: Iterable[Dip], pulses: int, tau_ns: Array) -> Array:
    """χ(τ) = Σ_k χ_k L_k(τ), where L_k is the `line_shape` of dip k."""
    shapes = (
        dip.chi
        * line_shape(
            tau_ns, dip.resonance_tau_ns, pulses, dip.linewidth_kHz or 0, dip.harmonic, dip.line
        )
        for dip in dips
    )
    return sum(shapes, np.zeros(len(tau_ns)))


@np.errstate(all="ignore")
def fit_dip(
    sweep: Sweep,
    pulses: int | None = None,
    *,
    fit_linewidth: bool = False,
    linewidth_kHz: float = 0.0,
    resonance_tau_ns: float | None = None,
    harmonic: int = 1,
    line: str | None = None,
    extra_chi: Callable[[Array], Array] | None = None,
) -> DipFit:
    """Fit the baseline, and each dip's place and χ; its linewidth too if asked, or if need be.

    The model is signal(τ) = baseline(τ) · exp(−χ_extra(τ) − Σ_k χ_k L_k(τ)). The baseline is a
    decay, and L_k is the pulses' filter function averaged over line k, and is 1 at its centre.

    With `resonance_tau_ns` there is one dip of the stated shape at that place, and χ is reported
    even if it is not significant. `harmonic` is 3 if the first dip is at three times a line's first
    τ. Without `line`, the shape that fits clearly better is taken. `extra_chi(τ)` is a known part
    of χ.

    Args:
        sweep: A `Sweep` of τ.
        pulses: The number of π pulses, if the file does not say.
        fit_linewidth: Whether to fit the line's width in any case.
        linewidth_kHz: Its full width at half height, in kHz, if it is known.
        resonance_tau_ns: The dip's place in ns, if it is known.
        harmonic: Which odd harmonic the first dip is.
        line: "gaussian" or "lorentzian".
        extra_chi: A function from τ in ns to a known part of χ.

    Example:
        print(ml.fit_dip(ml.read_sweep("tutorial/depth-64.csv"), 64))
    """
    sweep.require_tau_sweep()
    pulses = sweep.pulses if pulses is None else pulses
    if pulses is None or not 1 <= pulses <= MAX_PULSES:
        raise InputError(f"pulses: the fit needs the number of π pulses, from 1 to {MAX_PULSES:,}")
    if harmonic % 2 != 1 or not 1 <= harmonic <= 99:
        raise InputError(f"harmonic: must be odd and from 1 to 99, not {harmonic}")
    sweep = sweep.with_pulses(pulses)
    fitter = CurveFitter(sweep, pulses, extra_chi)
    is_free = resonance_tau_ns is None
    if is_free and (bath := sweep.other_kind or bath_notice(fitter, sweep.field_mT)) is not None:
        seen: Any = partial(np.interp, xp=fitter.tau_ns, fp=fitter.size * fitter.value)
        return DipFit(
            "no_dip",
            **_numbers_of(None),
            reduced_chi2=None,
            warnings=tuple(dict.fromkeys([bath, *sweep.notices])),
            signal=seen,
            baseline=lambda tau_ns: np.full(len(tau_ns), fitter.size),
        )
    stated = Notch(
        chi=1,
        centre_ns=resonance_tau_ns or 0,
        harmonic=harmonic,
        line=line or "gaussian",
        linewidth_kHz=linewidth_kHz,
        has_free_width=fit_linewidth,
        has_free_centre=is_free,
    )
    curve = first_curve(fitter, stated)
    is_negative = _goes_negative(fitter, curve)
    if is_free and not is_negative:  # which no number of Gaussian dips would explain
        curve = best_curve(fitter, curve, [line] if line else list(LINE_SHAPES))
    smooth, smooth_chi2 = _without_a_dip(fitter)
    dips = _dips_of(fitter, curve, stated, smooth_chi2)
    notices = [
        *_signal_notices(sweep, dips, is_negative),
        *(unfitted_notices(fitter, curve, [d.resonance_tau_ns for d in dips]) if is_free else ()),
        *_shape_notices(fitter, curve, stated, bool(dips)),
    ]
    main = min(
        dips, key=lambda dip: dip.resonance_tau_ns if harmonic > 1 else -dip.chi, default=None
    )
    if main is None and not is_free:
        main = dataclasses.replace(
            _dip(fitter, curve, 0), linewidth_kHz=None, linewidth_error_kHz=None
        )
    return DipFit(
        status="dip" if dips else "no_dip",
        **_numbers_of(main),
        reduced_chi2=float(curve.chi2 / (len(fitter) - curve.parameter_count))
        if fitter.has_errors
        else None,
        warnings=(*notices, *sweep.notices),
        signal=lambda tau_ns: (
            fitter.size * (fitter.signal(curve, tau_ns) if main else smooth(tau_ns))
        ),
        baseline=lambda tau_ns: (
            fitter.size * (fitter.baseline(curve, tau_ns) if main else smooth(tau_ns))
        ),
        dips=tuple(dips),
    )


def _without_a_dip(fitter: CurveFitter) -> tuple[Callable[[Array], Array], float]:
    """The null hypothesis that a dip is tested against, as a function of τ; and its χ².

    It is the better of a stretched decay and a parabola with no lowest point within the sweep.

    The parabola is c + s x + k x², for x from −½ to ½. Its minimum, at −s/(2k), lies within the
    sweep if k > |s|. Then it is fitted again as c + k (x² ± x), whose vertex is at an end, and the
    better sign is taken.
    """
    x = fitter.x(fitter.tau_ns)
    value = fitter.value
    weight = fitter.weight

    def fitted(*terms: list[float]) -> tuple[float, Any]:
        """χ² and the best sum of the terms, each given by its coefficients of 1, x and x²."""
        basis = np.array(terms)
        design = np.vander(x, 3, increasing=True) @ basis.T * weight[:, None]
        parabola = np.polynomial.Polynomial(
            np.linalg.lstsq(design, value * weight, rcond=None)[0] @ basis
        )
        return float(np.sum(((parabola(x) - value) * weight) ** 2)), parabola

    chi2, parabola = fitted([1, 0, 0], [0, 1, 0], [0, 0, 1])
    _, slope, curvature = parabola.coef
    if curvature > abs(slope):
        at_ends = (fitted([1, 0, 0], [0, side, 1]) for side in (1, -1))
        chi2, parabola = min(at_ends, key=lambda each: each[0])
    if (decay := fitter.refined(Curve(notches=(), power=1.0), steps=_DECAY_STEPS)).chi2 < chi2:
        return partial(fitter.baseline, decay), decay.chi2
    return (lambda tau_ns: parabola(fitter.x(tau_ns))), chi2


def _dip(fitter: CurveFitter, curve: Curve, index: int) -> Dip:
    """One notch as a result, with its errors scaled to the scatter."""
    notch = curve.notches[index]
    scale = math.sqrt(variance_of(fitter, curve))
    chi_error, centre_error, width_error = (scale * float(error) for error in curve.errors[index])
    return Dip(
        resonance_tau_ns=float(notch.centre_ns),
        resonance_error_ns=centre_error,
        chi=float(notch.chi),
        chi_error=chi_error,
        linewidth_kHz=float(notch.linewidth_kHz) if notch.has_free_width else None,
        linewidth_error_kHz=width_error if notch.has_free_width else None,
        harmonic=notch.harmonic,
        line=notch.line,
    )


def _dips_of(fitter: CurveFitter, curve: Curve, stated: Notch, smooth_chi2: float) -> list[Dip]:
    """Those of the curve's notches that the data really show, in order of τ.

    A notch counts if it `_is_in_view`, and if one of two tests is passed. Either the curve beats
    the best one without a dip by Δχ²/s² > `DETECTION_CHI2` × `threshold_factor`, where s² is
    `variance_of` a point. Or `_clear_dip_ns` finds a dip of some shape.

    If it finds one, no notch counts and the centre is free, that dip is read off the points. Its χ
    is −ln(value there / baseline), with a rough error of half itself. That baseline is the points'
    `_BASELINE_QUANTILE`, and the ratio counts as at least `_LEAST_LEFT`. The dip's place has an
    error of the median step in τ.
    """
    gain = (smooth_chi2 - curve.chi2) / variance_of(fitter, curve)
    clear_ns = _clear_dip_ns(fitter)
    is_significant = gain > DETECTION_CHI2 * threshold_factor(fitter, curve)
    dips = [
        _dip(fitter, curve, index)
        for index, notch in enumerate(curve.notches)
        if (is_significant or clear_ns is not None) and _is_in_view(fitter, curve, notch, stated)
    ]
    if not dips and clear_ns is not None and stated.has_free_centre:
        lowest = float(np.interp(clear_ns, fitter.tau_ns, fitter.value))
        chi = -math.log(
            max(lowest / float(np.quantile(fitter.value, _BASELINE_QUANTILE)), _LEAST_LEFT)
        )
        step_ns = float(np.median(np.diff(np.unique(fitter.tau_ns))))
        dips = [
            Dip(
                resonance_tau_ns=clear_ns,
                resonance_error_ns=step_ns,
                chi=chi,
                chi_error=chi / 2,
                linewidth_kHz=None,
                linewidth_error_kHz=None,
                harmonic=stated.harmonic,
                line=stated.line,
            )
        ]
    return sorted(dips, key=lambda dip: dip.resonance_tau_ns)


def _is_in_view(fitter: CurveFitter, curve: Curve, notch: Notch, stated: Notch) -> bool:
    """Whether a notch is a dip within the sweep.

    It needs χ > 0, a centre that is not at an end, and `_FEWEST_NEAR_POINTS` points near it. A
    point is near within `_NEAR_WIDTHS` × (1 + linewidth in lobes) lobes of the centre.

    That is enough for the plain stated dip, if some point is not near it. Plain means the only
    notch, on an unstretched baseline, with its width as free as stated. Any other notch could mimic
    a decay. So at some near point the curve must also rise, to both sides, by more than
    `_LEAST_RISE` of the dip's depth, baseline × (1 − exp(−χ)).
    """
    lobes = 1 + notch.linewidth_kHz / fitter.lobe_kHz(notch)
    is_near = np.abs(fitter.tau_ns - notch.centre_ns) < _NEAR_WIDTHS * lobes * fitter.lobe_ns(notch)
    is_inside = (
        (1 + _AT_BOUND) * fitter.first_ns < notch.centre_ns < (1 - _AT_BOUND) * fitter.last_ns
    )
    if notch.chi <= 0 or is_near.sum() < _FEWEST_NEAR_POINTS or not is_inside:
        return False
    is_as_stated = (
        len(curve.notches) == 1
        and curve.power is None
        and notch.has_free_width == stated.has_free_width
    )
    if is_as_stated and not is_near.all():
        return True
    rises = _rises(fitter.signal(curve))[is_near]
    baseline = fitter.baseline(curve, fitter.tau_ns[is_near])
    return bool(np.any(rises > _LEAST_RISE * baseline * -np.expm1(-notch.chi)))


def _rises(signal: Array) -> Array:
    """How far each point lies below the lower of the highest points to its left and its right."""
    highest_left = np.maximum.accumulate(signal)
    highest_right = np.maximum.accumulate(signal[::-1])[::-1]
    return np.minimum(highest_left, highest_right) - signal


def _noise(fitter: CurveFitter) -> Array:
    return (
        1 / fitter.weight if fitter.has_errors else np.full(len(fitter), point_noise(fitter.value))
    )


def _clear_dip_ns(fitter: CurveFitter) -> float | None:
    """The τ in ns where the signal falls and rises again beyond any doubt, whatever the shape. It
    is None if there is no such place.

    It takes means of three neighbours, and finds the one with the largest of the `_rises`. A rise
    is a difference of two means, so its error is √2 σ/√3. The test is

        rise > _CLEAR_SIGMAS × k × √2 σ/√3

    σ is the larger of the median stated error and the scatter `point_noise`, so that errors that
    are too small cannot make a dip. k is the `threshold_factor`, which allows for a σ that is only
    estimated: 1 with stated errors, and else 1 + 20/(N − 2) for N points.
    """
    noise = float(max(np.median(_noise(fitter)), point_noise(fitter.value)))
    baseline_only = Curve(notches=())  # only its count of two parameters is used
    noise_of_mean = noise * threshold_factor(fitter, baseline_only) / np.sqrt(3)
    rises = _rises(np.convolve(fitter.value, np.ones(3) / 3, mode="valid"))
    if rises.max() > _CLEAR_SIGMAS * np.sqrt(2) * noise_of_mean:
        return float(fitter.tau_ns[1 + rises.argmax()])  # the middle one of the three
    return None


def _goes_negative(fitter: CurveFitter, curve: Curve) -> bool:
    """Whether one point, or the mean of three neighbours, lies clearly below 0.

    Without stated errors, the noise is the lesser of `point_noise` and the scatter about the curve.
    """
    noise = _noise(fitter)
    if not fitter.has_errors:
        noise = np.minimum(noise, math.sqrt(variance_of(fitter, curve)))
    sigmas = fitter.value / noise
    of_three = np.convolve(sigmas, np.ones(3) / np.sqrt(3), mode="valid")
    return bool(of_three.min() < -_NEGATIVE_MEAN_SIGMAS or sigmas.min() < -_NEGATIVE_POINT_SIGMAS)


def _residuals_wander(residuals: Array) -> bool:
    """Whether neighbouring residuals are far more alike than noise would make them.

    For N points of white noise, the autocorrelation Σ r[i] r[i+1] / Σ r² is about 0 ± 1/√N. It
    must exceed `_CORRELATED_SIGMAS`/√N, and the mean of r² must exceed `_NEGLIGIBLE_MEAN_SQUARE`.
    The residuals r (points,) are in order of τ, as shares of the sweep's largest value.
    """
    squares = residuals @ residuals
    alike = residuals[1:] @ residuals[:-1] > _CORRELATED_SIGMAS / np.sqrt(len(residuals)) * squares
    return bool(alike and squares > _NEGLIGIBLE_MEAN_SQUARE * len(residuals))


def _shape_notices(
    fitter: CurveFitter, curve: Curve, stated: Notch, has_dips: bool
) -> Iterator[Notice]:
    advice = "Check the pulse count and the τ convention."
    if fitter.has_errors and (variance := variance_of(fitter, curve)) != 1:
        cause = f"χ² per degree of freedom is {short(variance, 3)}"
        yield Notice(
            "poor_fit",
            f"The line shape fits poorly: {cause}. {advice} The errors include this scatter.",
        )
    elif not fitter.has_errors and _residuals_wander(fitter.residuals(curve)):
        yield Notice(
            "poor_fit",
            f"The line shape fits poorly: the residuals are not random. {advice} The errors "
            "include this scatter.",
        )
    elif (
        has_dips
        and not stated.has_free_width
        and any(notch.has_free_width for notch in curve.notches)
    ):
        message = (
            f"A dip is wider than {fitter.pulses} pulses and the stated line make it, so its "
            "linewidth is fitted."
        )
        yield Notice("poor_fit", f"{message} If the line should be sharp: {advice.lower()}")
    if not has_dips:
        return
    if (first := min(curve.notches, key=lambda notch: notch.centre_ns)).harmonic != stated.harmonic:
        fact = (
            f"The dip is narrower than {fitter.pulses} pulses make a first harmonic, so it is "
            f"taken as harmonic {first.harmonic}. If not, check the pulse count"
        )
        yield HarmonicAssumed("assumed", f"{fact}, or give --harmonic.", f"{fact}.")
    shapes = sum((fitter.shape(notch) for notch in curve.notches), np.zeros(len(fitter)))
    if shapes[[0, -1]].min() > _ON_BASELINE:
        yield Notice(
            "no_baseline",
            "The sweep hardly reaches the baseline, so χ rests on the line shape. Widen it.",
        )


def _signal_notices(sweep: Sweep, dips: list[Dip], is_negative: bool) -> list[Notice]:
    notices = []
    if is_negative:
        message = (
            "The coherence goes negative, which no Gaussian source can cause. "
            "Suspect a few strongly coupled spins, such as the NV's own nitrogen."
        )
        notices.append(Notice("negative_coherence", message))
    if any(dip.chi > SATURATED_CHI for dip in dips):
        message = "The dip is saturated (χ > 3), so χ rests on its flanks alone. Use fewer pulses."
        notices.append(Notice("saturated", message))
    if sweep.zero_unknown:
        message = (
            "A single fluorescence trace does not show where the coherence is zero, so χ is only "
            "a lower bound. Measure alternating traces, or give the zero level."
        )
        notices.append(Notice("single_trace", message))
    return notices
