"""The simplest curve that explains a sweep: one dip as stated, and then whatever else it takes."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.schema import replaced
from magloc_core.solve.inference.statistics import is_improbable
from magloc_core.solve.sweeps.curve import Curve, CurveFitter, Notch

DETECTION_CHI2 = 25.0  # what a dip must gain; it allows for looking at every τ of the sweep
_SHAPE_CHI2 = 12.0  # and a width, a harmonic or a stretched decay
_WORTH_A_LOOK = 3.3  # errors, by which some stretch of the residuals must stand out
_MOST_DIPS = 6
_SAME_LINE = 0.04
_MOST_TRIALS = 40


def first_curve(fitter: CurveFitter, like: Notch) -> Curve:
    """The best single dip of the stated shape."""
    centres_ns = np.array([like.centre_ns])
    if like.has_free_centre:
        steps = np.log(fitter.last_ns / fitter.first_ns) * fitter.pulses * like.harmonic * 2
        centres_ns = np.geomspace(
            fitter.first_ns, fitter.last_ns, int(np.clip(steps, 12, 3 * len(fitter)))
        )
    if len(centres_ns) >= 300:  # only those where the signal lies farthest below its trend
        tau, value = fitter.tau_ns, fitter.value
        below = value - np.polynomial.Polynomial.fit(tau, value, 3)(tau)
        centres_ns = centres_ns[np.argsort(np.interp(centres_ns, tau, below))[:150]]
    starts = fitter.rough(like, centres_ns)
    if like.has_free_width:
        starts = [_widened(fitter, start, 0, like.line, 0.3) for start in starts]
    return min(map(fitter.refined, starts), key=lambda curve: curve.chi2)


def variance_of(fitter: CurveFitter, curve: Curve) -> float:
    """Of one weighted point: 1, unless there are no errors or the scatter is clearly larger."""
    freedom = max(len(fitter) - curve.parameter_count, 1)
    if fitter.has_errors and not is_improbable(curve.chi2, freedom, 1e-3):
        return 1.0
    return max(curve.chi2 / freedom, 1e-16)


def caution(fitter: CurveFitter, curve: Curve) -> float:
    """When the scatter sets the error, few points need a wider margin."""
    return 1.0 if fitter.has_errors else 1 + 20 / max(len(fitter) - curve.parameter_count, 1)


def point_noise(value: Array) -> float:
    """The noise of one point, from second differences, which a smooth curve hardly enters."""
    return float(np.median(np.abs(np.diff(value, 2))) / (0.6745 * np.sqrt(6)) + 1e-9)


def best_curve(fitter: CurveFitter, first: Curve, lines: Sequence[str]) -> Curve:
    """A sweep of higher harmonics alone is far from any first one, so it gets a start of its
    own."""
    curve, stated = _grown(fitter, first, lines), first.notches[0]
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
    """Takes the most promising step while there is one, and then judges all that it has seen."""
    seen = [(0.0, first)]  # each with the χ² that its additions must gain
    tried = 0
    while tried < _MOST_TRIALS:
        cost, curve = seen[-1]
        trials = [
            (cost + price, fitter.refined(start, 25))
            for price, start in _next_steps(fitter, curve, lines)
            if start.parameter_count <= len(fitter) - 5
        ]
        tried += len(trials)
        trials = [
            (price, trial) for price, trial in trials if all(n.chi > 0 for n in trial.notches)
        ]
        if not trials:
            break
        variance = min(variance_of(fitter, trial) for _, trial in trials)
        price, best = min(trials, key=lambda trial: trial[1].chi2 / variance + trial[0])
        if (curve.chi2 - best.chi2) / variance < max(price - cost, _SHAPE_CHI2) / 2:
            break
        seen.append((price, best))
        seen += [(price - _SHAPE_CHI2, plain) for plain in _narrowed(fitter, best, variance)]
    richest = min((curve for _, curve in seen), key=lambda curve: curve.chi2)
    scale = variance_of(fitter, richest) * caution(fitter, richest)
    chosen = min(seen, key=lambda each: each[1].chi2 / scale + each[0])[1]
    return chosen if chosen is first else _pruned(fitter, fitter.refined(chosen), scale)


def _pruned(fitter: CurveFitter, curve: Curve, scale: float) -> Curve:
    """Without any notch that only helped the others into place; and as one line's
    harmonics, if they can be."""
    if len(curve.notches) == 1:
        return curve
    sigmas = [
        notch.chi / (errors[0] + 1e-300)
        for notch, errors in zip(curve.notches, curve.errors, strict=True)
    ]
    fewer = tuple(np.delete(np.array(curve.notches), np.argmin(sigmas)))
    simpler = fitter.refined(dataclasses.replace(curve, notches=fewer))
    if simpler.chi2 - curve.chi2 < DETECTION_CHI2 * scale:
        return _pruned(fitter, simpler, scale)
    first, *later = sorted(curve.notches, key=lambda notch: notch.centre_ns)
    for lowest in (first.harmonic, 1, 3, 5) if first.harmonic > 1 else (1,):
        own = dataclasses.replace(first, harmonic=lowest)
        if all(odds := [_harmonic_of(own, notch.centre_ns) for notch in later]):
            notches = (
                own,
                *(dataclasses.replace(n, harmonic=odd) for n, odd in zip(later, odds, strict=True)),
            )
            series = fitter.refined(dataclasses.replace(curve, notches=notches))
            if series.chi2 < curve.chi2 + DETECTION_CHI2 * scale:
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
    for index, notch in enumerate(curve.notches):
        if notch.has_free_width and notch.linewidth_kHz > 0.3 * fitter.lobe_kHz(notch):
            for line in set(lines) - {notch.line}:
                yield _SHAPE_CHI2, _widened(fitter, curve, index, line, 0)
    strongest, centre_ns, width_ns = _stretches(fitter, curve)
    if strongest < _WORTH_A_LOOK:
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
        yield from _with_another(fitter, curve, centre_ns, width_ns)


def _with_another(
    fitter: CurveFitter, curve: Curve, centre_ns: float, width_ns: float
) -> Iterator[tuple[float, Curve]]:
    like = max(curve.notches, key=lambda notch: notch.chi)
    harmonic = _harmonic_of(like, centre_ns) or like.harmonic
    new = dataclasses.replace(like, chi=like.chi / 2, centre_ns=centre_ns, harmonic=harmonic)
    price = DETECTION_CHI2 + _SHAPE_CHI2 * new.has_free_width
    yield price, dataclasses.replace(curve, notches=(*curve.notches, new))
    if not new.has_free_width and (lobes := width_ns / fitter.lobe_ns(new)) > 1:
        wide = dataclasses.replace(curve, notches=(*curve.notches, new))
        yield price + _SHAPE_CHI2, _widened(fitter, wide, len(curve.notches), new.line, lobes)
    if like.has_free_width:  # it may be two dips that overlap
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
            price,
            dataclasses.replace(
                curve, notches=(*(n for n in curve.notches if n is not like), *halves)
            ),
        )


def _widened(fitter: CurveFitter, curve: Curve, index: int, line: str, lobes: float) -> Curve:
    notch = curve.notches[index]
    width_kHz = max(notch.linewidth_kHz, lobes * fitter.lobe_kHz(notch))
    wide = dataclasses.replace(notch, line=line, linewidth_kHz=width_kHz, has_free_width=True)
    return replaced(curve, ("notches", index), wide)


def _narrowed(fitter: CurveFitter, curve: Curve, variance: float) -> Iterator[Curve]:
    """Without a stretched decay that the latest step has made needless."""
    if curve.power is not None:
        straight = fitter.refined(dataclasses.replace(curve, power=None), 25)
        if straight.chi2 - curve.chi2 < _SHAPE_CHI2 * variance:
            yield straight


def _stretches(fitter: CurveFitter, curve: Curve) -> tuple[float, float, float]:
    """By how many errors the residuals stand out at most, either way; and the centre and the width
    of the stretch where the data lie farthest below the curve."""
    residuals, sums = fitter.residuals(curve), np.append(0, np.cumsum(fitter.residuals(curve)))
    noise = (
        1.0 if fitter.has_errors else min(float(np.std(residuals)), point_noise(residuals)) + 1e-9
    )
    strongest, deepest = 0.0, (-np.inf, 0.0, 0.0)
    for count in np.unique(np.geomspace(1, max(len(residuals) // 3, 1), 8).astype(int)).tolist():
        sigmas = (sums[count:] - sums[:-count]) / (noise * np.sqrt(count))
        ends_ns = fitter.tau_ns[(start := int(sigmas.argmax())) : start + count][[0, -1]]
        strongest = max(strongest, float(np.abs(sigmas).max()))
        deepest = max(
            deepest,
            (
                float(sigmas[start]),
                float(max(ends_ns.mean(), fitter.first_ns)),
                float(np.ptp(ends_ns)),
            ),
        )
    return strongest, *deepest[1:]
