"""What a sweep shows beyond its fitted dips: more of them, narrow ones, or a bath's revivals."""

from collections.abc import Iterator, Sequence

import numpy as np

from magloc_core.model.basics import Array, Notice
from magloc_core.model.wording import counted, listed, short
from magloc_core.physics.spins import resonance_ns
from magloc_core.solve.sweeps.curve import Curve, CurveFitter
from magloc_core.solve.sweeps.dip_search import point_noise

BATH = "carbon_bath"
#: As shares of the largest value, the coherence has collapsed below the first and revived above
#: the second. They lie far enough apart that noise seldom carries a sweep from one to the other.
_COLLAPSED = 0.12
_REVIVED = 0.35
#: A dip spans the points that are this many errors deep,
_EDGE_SIGMAS = 3.0
#: and one of them must be this deep, which noise does not reach even among all the fine points.
_CLEAR_SIGMAS = 6.0
_LEAST_DEPTH = 0.05  # of the level around it, so that precise data do not report every ripple
_FEWEST_IN_A_DIP = 3  # points; fewer cannot give a depth, a centre and a width
#: The level around a point is this percentile of a window. It is above the median because dips
#: only ever pull the points down.
_LEVEL_PERCENTILE = 60
_MOST_FINE_POINTS = 30_000  # for speed
_WIDEST_WINDOW = 500  # points, for speed
#: What tells a bath from a saturated dip, as `bath_notice` states. They were chosen by trial.
_WIDE_COLLAPSE = 0.5
_LEAST_COLLAPSED_SHARE = 0.2
_NS_PER_US = 1e3
#: The window for the level around a point is the sweep over this, and at least so many points. It
#: must be wider than a dip; the values were chosen by trial.
_WINDOWS_PER_SWEEP = 12
_NARROWEST_WINDOW = 15
_MOST_LISTED = 20  # places in one warning


def _stretches(is_in: Array) -> list[slice]:
    """The runs of True."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], is_in, [0]]).astype(int)))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


def _noise(fitter: CurveFitter) -> Array:
    least = point_noise(fitter.value)
    return np.maximum(1 / fitter.weight if fitter.has_errors else np.zeros(len(fitter)), least)


def bath_notice(fitter: CurveFitter, field_mT: float | None) -> Notice | None:
    """A warning if the sweep shows the collapses and revivals of a ¹³C bath.

    A saturated dip has a flat bottom too, but is narrow beside its τ. A bath leaves no coherence
    for a good part of each period, and revives it at τ = 2/f, where f is the Larmor frequency.

    The signal is averaged over three neighbours. A collapse is a run of `_FEWEST_IN_A_DIP` or more
    points below `_COLLAPSED`. The result is None unless all of these hold:

    - The median noise is at most `_COLLAPSED`, and the signal never falls below −`_REVIVED`.
    - After the first collapse it reaches `_REVIVED`. Its highest point there is the revival.
    - There are several collapses, or the first lasts over `_WIDE_COLLAPSE` of the τ it starts at.
    - The collapses cover `_LEAST_COLLAPSED_SHARE` of the sweep.
    - The last τ is at least twice the first.

    The warning gives the period for a known field, and else the field that the revival implies.
    """
    tau_ns = fitter.tau_ns
    value = np.convolve(fitter.value, np.ones(3) / 3, "same")
    if np.median(_noise(fitter)) > _COLLAPSED:
        return None
    collapses = [s for s in _stretches(value < _COLLAPSED) if s.stop - s.start >= _FEWEST_IN_A_DIP]
    if (
        not collapses
        or value[collapses[0].stop :].max(initial=0) < _REVIVED
        or value.min() < -_REVIVED
    ):
        return None
    lengths_ns = [tau_ns[each.stop - 1] - tau_ns[each.start] for each in collapses]
    revival_ns = float(tau_ns[collapses[0].stop + value[collapses[0].stop :].argmax()])
    is_wide = lengths_ns[0] > _WIDE_COLLAPSE * tau_ns[collapses[0].start] or len(collapses) > 1
    is_often_collapsed = sum(lengths_ns) >= _LEAST_COLLAPSED_SHARE * np.ptp(tau_ns)
    spans_an_octave = np.ptp(tau_ns) >= 0.5 * tau_ns[-1]
    if not (is_wide and is_often_collapsed and spans_an_octave):
        return None
    # The revival's τ times the field: a dip is at 1/(2f), so 2/f is four times its τ at 1 mT.
    ns_mT = 4 * resonance_ns("13C", 1.0)
    if field_mT is None:
        place = (
            f"A first revival at {short(revival_ns / _NS_PER_US, 3)} µs means "
            f"{short(ns_mT / revival_ns, 2)} mT."
        )
    else:
        period_us = ns_mT / field_mT / _NS_PER_US
        place = f"At {short(field_mT)} mT it revives every {short(period_us, 3)} µs."
    return Notice(
        BATH,
        f"The coherence collapses and revives, as the diamond's ¹³C bath makes it. {place} "
        "No χ describes that.",
    )


def unfitted_notices(
    fitter: CurveFitter, curve: Curve, fitted_ns: Sequence[float]
) -> Iterator[Notice]:
    """Warnings for dips other than those at `fitted_ns`.

    A point's depth is how far it lies below the level around it, a running percentile. A candidate
    is a run of points that are more than `_EDGE_SIGMAS` errors deep. It counts if no fitted dip
    lies within a step of it, and if one of its points is clearly missed. Such a point lies below
    the level, and below the fitted curve if any dip was fitted, by more than both `_CLEAR_SIGMAS`
    errors and `_LEAST_DEPTH` of the level.

    A dip is too narrow if fewer than `_FEWEST_IN_A_DIP` points pass half its depth, unless even the
    fine points are binned. Narrow dips get one warning and the others another, each with the τ of
    their deepest points.
    """
    from scipy.ndimage import percentile_filter

    # The fit averages a long sweep in bins. How narrow a dip is shows only in the file's own steps.
    fine = CurveFitter(fitter.sweep, fitter.pulses, most_points=_MOST_FINE_POINTS)
    tau_ns = fine.tau_ns
    noise = _noise(fine)
    is_binned = len(fine) < fitter.sweep.used.sum()
    window = int(np.clip(len(fine) // _WINDOWS_PER_SWEEP, _NARROWEST_WINDOW, _WIDEST_WINDOW))
    around = percentile_filter(fine.value, _LEVEL_PERCENTILE, size=window, mode="nearest")
    depth = around - fine.value
    fitted = fitter.signal(curve) * fitter.size / fine.size
    missed = np.minimum(
        depth, np.interp(tau_ns, fitter.tau_ns, fitted) - fine.value if fitted_ns else np.inf
    )
    step_ns = float(np.median(np.diff(np.unique(tau_ns))))
    narrow = list[str]()
    wide = list[str]()
    for own in _stretches(depth > _EDGE_SIGMAS * noise):
        low_ns, high_ns = tau_ns[own][[0, -1]] + np.array([-step_ns, step_ns])
        is_clear = (
            missed[own] > np.maximum(_CLEAR_SIGMAS * noise[own], _LEAST_DEPTH * around[own])
        ).any()
        if is_clear and not any(low_ns <= each <= high_ns for each in fitted_ns):
            is_narrow = np.sum(depth[own] > depth[own].max() / 2) < _FEWEST_IN_A_DIP
            places = narrow if is_narrow and not is_binned else wide
            places.append(f"{tau_ns[own][depth[own].argmax()]:.0f}")
    if wide:
        count = counted(len(wide), "further dip")
        yield Notice(
            "more_dips",
            f"Not fitted: {count}, at {listed(wide, _MOST_LISTED)} ns. Sweep each by itself.",
        )
    if narrow:
        yield Notice(
            "narrow_dips",
            f"Too narrow for the steps of {short(step_ns, 3)} ns: "
            f"{counted(len(narrow), 'further dip')}, "
            f"at {listed(narrow, _MOST_LISTED)} ns. "
            "Others may lie between the points. Take finer steps.",
        )
