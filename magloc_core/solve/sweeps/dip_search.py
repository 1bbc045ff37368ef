"""The simplest curve that explains a sweep: one dip as stated, and then whatever else it takes.

This is forward stepwise selection. Each added feature carries a penalty, and the curve with the
least χ²/s² + Σ penalties is chosen, where s² is `variance_of` a point.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.schema import replaced
from magloc_core.solve.inference.statistics import NORMAL_MAD, TINY, is_improbable
from magloc_core.solve.sweeps.curve import Curve, CurveFitter, Notch

#: The penalty of a dip. It amounts to 5σ, which allows for looking at every τ of the sweep.
DETECTION_CHI2 = 25.0
#: The penalty of a free width, another harmonic or a stretched decay, about 3.5σ. These are not
#: sought at every τ.
_SHAPE_CHI2 = 12.0
#: Unless some run of residuals stands out by so many errors, no feature is added. A lower value
#: finds fainter features, but spends more fits on noise.
_LEAST_RESIDUAL_SIGMAS = 3.3
_POOR_FIT_LEVEL = 1e-3  # the chance that honest errors are taken as too small
#: A dip within this share of a line's odd harmonic is taken as that harmonic. It is less than
#: the 6% between ¹H and ¹⁹F.
_SAME_LINE = 0.04
_RESOLVED_LOBES = 0.3  # a line narrower than this hardly shows its shape
_LEAST_FREEDOM = 5  # the degrees of freedom that a richer curve must leave, to be judged by
# These limits bound the time that a crowded or a long sweep takes.
_MOST_DIPS = 6
_MOST_TRIALS = 40
_TRIAL_STEPS = 25
_MANY_CENTRES = 300
#: The trial centres of a first dip: so many in each lobe, at least so many in all, and at most so
#: many for each point. They were chosen by trial.
_CENTRES_PER_LOBE = 2
_FEWEST_CENTRES = 12
_MOST_CENTRES_PER_POINT = 3
_MOST_WINDOWS = 8  # lengths with which residuals are scanned, for speed
_LEAST_NOISE = 1e-9  # of the largest value; it keeps the noise of exact data above zero


class _Trial(NamedTuple):
    penalty: float  # the χ² that its added features must gain
    curve: Curve


class _Excursion(NamedTuple):
    sigmas: float  # the most by which any run of residuals stands out, either way
    centre_ns: float  # of the run where the data lie farthest below the curve
    width_ns: float  # of that run


def first_curve(fitter: CurveFitter, like: Notch) -> Curve:
    """The best curve with a single dip that has the harmonic and the line of `like`.

    A fixed centre is the only one tried. For n pulses and harmonic h, a lobe is 1/(n h) wide in
    ln τ. So a free centre is tried on a grid that is even in ln τ, with `_CENTRES_PER_LOBE` in each
    lobe, within limits on their number. If there are `_MANY_CENTRES` or more, only the
    `_MANY_CENTRES` / 2 are kept where the signal lies lowest against a fitted cubic.

    The best two `rough` curves are refined, and the one with the lesser χ² is returned. A free
    width starts at no less than `_RESOLVED_LOBES`.
    """
    centres_ns = np.array([like.centre_ns])
    if like.has_free_centre:
        lobes = np.log(fitter.last_ns / fitter.first_ns) * fitter.pulses * like.harmonic
        count = np.clip(
            _CENTRES_PER_LOBE * lobes, _FEWEST_CENTRES, _MOST_CENTRES_PER_POINT * len(fitter)
        )
        centres_ns = np.geomspace(fitter.first_ns, fitter.last_ns, int(count))
    if len(centres_ns) >= _MANY_CENTRES:
        tau = fitter.tau_ns
        value = fitter.value
        above_trend = value - np.polynomial.Polynomial.fit(tau, value, deg=3)(tau)
        centres_ns = centres_ns[
            np.argsort(np.interp(centres_ns, tau, above_trend))[: _MANY_CENTRES // 2]
        ]
    starts = fitter.rough(like, centres_ns)
    if like.has_free_width:
        starts = [
            _widened(fitter, start, index=0, line=like.line, lobes=_RESOLVED_LOBES)
            for start in starts
        ]
    return min(map(fitter.refined, starts), key=lambda curve: curve.chi2)


def variance_of(fitter: CurveFitter, curve: Curve) -> float:
    """The variance s² of one weighted residual.

    It is 1, or χ² per degree of freedom if the sweep has no errors or scatters clearly more.
    """
    freedom = max(len(fitter) - curve.parameter_count, 1)
    if fitter.has_errors and not is_improbable(curve.chi2, freedom, _POOR_FIT_LEVEL):
        return 1.0
    return max(curve.chi2 / freedom, 1e-16)


def threshold_factor(fitter: CurveFitter, curve: Curve) -> float:
    """What a threshold is multiplied by, for a sweep without errors: 1 + 20/ν.

    A variance that is estimated from ν degrees of freedom may be too small by chance. The factor is
    a rule of thumb for that, and no exact F test.
    """
    return 1.0 if fitter.has_errors else 1 + 20 / max(len(fitter) - curve.parameter_count, 1)


def point_noise(value: Array) -> float:
    """The noise σ of one point, from second differences, which a smooth curve hardly enters.

    For white noise, y[i−1] − 2 y[i] + y[i+1] has the variance 6σ². The median of its size ignores
    the few points at a sharp dip.
    """
    return float(np.median(np.abs(np.diff(value, 2))) / (NORMAL_MAD * np.sqrt(6)) + _LEAST_NOISE)


def best_curve(fitter: CurveFitter, first: Curve, lines: Sequence[str]) -> Curve:
    """The chosen curve, grown from `first` with any of the line shapes in `lines`.

    A sweep that holds only higher harmonics is far from any first harmonic. So if one dip fits
    poorly, the search starts again from a third harmonic.
    """
    curve = _grown(fitter, first, lines)
    stated = first.notches[0]
    if (
        stated.harmonic > 1
        or not fitter.has_errors
        or variance_of(fitter, curve) == 1
        or len(curve.notches) > 1
    ):
        return curve
    third = _grown(fitter, first_curve(fitter, dataclasses.replace(stated, harmonic=3)), lines)
    is_better = variance_of(fitter, third) == 1 and not any(
        n.has_free_width > stated.has_free_width for n in third.notches
    )
    return third if is_better and curve.chi2 - third.chi2 > DETECTION_CHI2 else curve


def _grown(fitter: CurveFitter, first: Curve, lines: Sequence[str]) -> Curve:
    """Takes the most promising step while there is one, and then judges all that it has seen.

    A step need gain only half its penalty, since it may pay off together with the next one.
    """
    seen = [_Trial(0.0, first)]
    tried = 0
    while tried < _MOST_TRIALS:
        last = seen[-1]
        trials = [
            _Trial(last.penalty + penalty, fitter.refined(start, _TRIAL_STEPS))
            for penalty, start in _next_steps(fitter, last.curve, lines)
            if start.parameter_count <= len(fitter) - _LEAST_FREEDOM
        ]
        tried += len(trials)
        trials = [trial for trial in trials if all(n.chi > 0 for n in trial.curve.notches)]
        if not trials:
            break
        variance = min(variance_of(fitter, trial.curve) for trial in trials)
        best = _least_penalised(trials, variance)
        gain = (last.curve.chi2 - best.curve.chi2) / variance
        if gain < max(best.penalty - last.penalty, _SHAPE_CHI2) / 2:
            break
        seen.append(best)
        for plain in _unstretched(fitter, best.curve, variance):
            seen.append(_Trial(best.penalty - _SHAPE_CHI2, plain))
    closest = min((trial.curve for trial in seen), key=lambda curve: curve.chi2)
    scale = variance_of(fitter, closest) * threshold_factor(fitter, closest)
    chosen = _least_penalised(seen, scale).curve
    return chosen if chosen is first else _pruned(fitter, fitter.refined(chosen), scale)


def _least_penalised(trials: list[_Trial], variance: float) -> _Trial:
    return min(trials, key=lambda trial: trial.curve.chi2 / variance + trial.penalty)


def _pruned(fitter: CurveFitter, curve: Curve, variance: float) -> Curve:
    """Without any notch that only helped the others into place; and as one line's harmonics, if
    they can be. Each change is refitted, and kept if χ² rises by less than `DETECTION_CHI2` ×
    `variance`.

    While there are several notches, the one with the least χ / error is dropped, if that change is
    kept. Then the notch at the shortest τ is tried as its own harmonic, and if that is above 1, as
    harmonic 1, 3 and 5 too. Such a trial needs every other notch to lie on an odd harmonic of the
    same line. The first that is kept is returned, and else the curve as it is.
    """
    if len(curve.notches) == 1:
        return curve
    sigmas = [
        notch.chi / (errors.chi + TINY)
        for notch, errors in zip(curve.notches, curve.errors, strict=True)
    ]
    fewer = tuple(np.delete(np.array(curve.notches), np.argmin(sigmas)))
    simpler = fitter.refined(dataclasses.replace(curve, notches=fewer))
    if simpler.chi2 - curve.chi2 < DETECTION_CHI2 * variance:
        return _pruned(fitter, simpler, variance)
    first, *later = sorted(curve.notches, key=lambda notch: notch.centre_ns)
    for lowest in (first.harmonic, 1, 3, 5) if first.harmonic > 1 else (1,):
        lowest_notch = dataclasses.replace(first, harmonic=lowest)
        if all(harmonics := [_harmonic_of(lowest_notch, notch.centre_ns) for notch in later]):
            notches = (
                lowest_notch,
                *(
                    dataclasses.replace(n, harmonic=h)
                    for n, h in zip(later, harmonics, strict=True)
                ),
            )
            series = fitter.refined(dataclasses.replace(curve, notches=notches))
            if series.chi2 < curve.chi2 + DETECTION_CHI2 * variance:
                return series
    return curve


def _harmonic_of(notch: Notch, centre_ns: float) -> int:
    """Which other harmonic of a notch's line lies there; 0 for none."""
    harmonic = notch.harmonic * centre_ns / notch.centre_ns
    odd = 2 * round((harmonic - 1) / 2) + 1
    return odd if odd != notch.harmonic and abs(odd / harmonic - 1) < _SAME_LINE else 0


def _next_steps(
    fitter: CurveFitter, curve: Curve, lines: Sequence[str]
) -> Iterator[tuple[float, Curve]]:
    """Starts that have one feature more than the curve, each after the penalty that it adds."""
    for index, notch in enumerate(curve.notches):
        if notch.has_free_width and notch.linewidth_kHz > _RESOLVED_LOBES * fitter.lobe_kHz(notch):
            for line in set(lines) - {notch.line}:
                yield _SHAPE_CHI2, _widened(fitter, curve, index, line, 0)
    excursion = _largest_excursion(fitter, curve)
    if excursion.sigmas < _LEAST_RESIDUAL_SIGMAS:
        return
    if curve.power is None:
        yield _SHAPE_CHI2, dataclasses.replace(curve, power=1.0)
    for index, notch in enumerate(curve.notches):
        if not notch.has_free_width:
            yield from ((_SHAPE_CHI2, _widened(fitter, curve, index, line, 1)) for line in lines)
    if (
        len(curve.notches) == 1
        and (only := curve.notches[0]).harmonic == 1
        and only.linewidth_kHz < fitter.lobe_kHz(only) / 2
    ):
        for harmonic in (3, 5):
            yield _SHAPE_CHI2, first_curve(fitter, dataclasses.replace(only, harmonic=harmonic))
    if len(curve.notches) < _MOST_DIPS:
        yield from _with_another(fitter, curve, excursion.centre_ns, excursion.width_ns)


def _with_another(
    fitter: CurveFitter, curve: Curve, centre_ns: float, width_ns: float
) -> Iterator[tuple[float, Curve]]:
    """Starts with one more dip: at the given place, or by splitting the deepest dip in two."""
    like = max(curve.notches, key=lambda notch: notch.chi)
    harmonic = _harmonic_of(like, centre_ns) or like.harmonic
    new = dataclasses.replace(like, chi=like.chi / 2, centre_ns=centre_ns, harmonic=harmonic)
    penalty = DETECTION_CHI2 + _SHAPE_CHI2 * new.has_free_width
    yield penalty, dataclasses.replace(curve, notches=(*curve.notches, new))
    if not new.has_free_width and (lobes := width_ns / fitter.lobe_ns(new)) > 1:
        wide = dataclasses.replace(curve, notches=(*curve.notches, new))
        yield penalty + _SHAPE_CHI2, _widened(fitter, wide, len(curve.notches), new.line, lobes)
    if like.has_free_width:
        # It may be two dips that overlap. The shares below only give the fit a start.
        apart_ns = 0.3 * fitter.lobe_ns(like) * (1 + like.linewidth_kHz / fitter.lobe_kHz(like))
        halves = (
            dataclasses.replace(
                like,
                chi=0.7 * like.chi,
                centre_ns=like.centre_ns + side * apart_ns,
                linewidth_kHz=like.linewidth_kHz / 3,
            )
            for side in (-1, 1)
        )
        yield (
            penalty,
            dataclasses.replace(
                curve, notches=(*(n for n in curve.notches if n is not like), *halves)
            ),
        )


def _widened(fitter: CurveFitter, curve: Curve, index: int, line: str, lobes: float) -> Curve:
    """With one notch's linewidth set free, from a start of at least so many lobes."""
    notch = curve.notches[index]
    width_kHz = max(notch.linewidth_kHz, lobes * fitter.lobe_kHz(notch))
    wide = dataclasses.replace(notch, line=line, linewidth_kHz=width_kHz, has_free_width=True)
    return replaced(curve, ("notches", index), wide)


def _unstretched(fitter: CurveFitter, curve: Curve, variance: float) -> Iterator[Curve]:
    """Without a stretched decay that the latest step has made needless."""
    if curve.power is not None:
        straight = fitter.refined(dataclasses.replace(curve, power=None), _TRIAL_STEPS)
        if straight.chi2 - curve.chi2 < _SHAPE_CHI2 * variance:
            yield straight


def _largest_excursion(fitter: CurveFitter, curve: Curve) -> _Excursion:
    """A scan of the weighted residuals r, with windows from one point to a third of the sweep.

    A run of m points stands out by Σ r / (σ √m) errors, which is positive where the data lie below
    the curve. With stated errors σ is 1. Otherwise it is the lesser of the residuals' standard
    deviation and their `point_noise`, since a missed feature inflates the first.

    The result has the largest size of either sign, but the centre and the width in τ of the most
    positive run. That centre is no less than the first τ above 0.
    """
    residuals = fitter.residuals(curve)
    sums = np.append(0, np.cumsum(residuals))
    noise = (
        1.0
        if fitter.has_errors
        else min(float(np.std(residuals)), point_noise(residuals)) + _LEAST_NOISE
    )
    strongest = 0.0
    deepest = _Excursion(-np.inf, 0.0, 0.0)
    lengths = np.geomspace(1, max(len(residuals) // 3, 1), _MOST_WINDOWS).astype(int)
    for count in np.unique(lengths).tolist():
        sigmas = (sums[count:] - sums[:-count]) / (noise * np.sqrt(count))
        start = int(sigmas.argmax())
        ends_ns = fitter.tau_ns[[start, start + count - 1]]
        centre_ns = float(max(ends_ns.mean(), fitter.first_ns))
        deepest = max(deepest, _Excursion(float(sigmas[start]), centre_ns, float(np.ptp(ends_ns))))
        strongest = max(strongest, float(np.abs(sigmas).max()))
    return deepest._replace(sigmas=strongest)
