"""The lines of an ODMR spectrum.

    y(f) = a + b f − Σ depth_k × profile((f − f_k) / width_k)

The profile mixes a Lorentzian and a Gaussian of the same width. Lines are added one at a time, for
as long as each gains enough χ² and is resolved. In a pulsed spectrum, the line of a square π pulse
takes the Lorentzian's place.
"""

from dataclasses import dataclass, replace

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.qubit import NITROGEN
from magloc_core.solve.traces.fitting import Points, ShapeFit, polynomial_chi2, shape_fit

_MOST_LINES = 24  # four NV axes, with two triplets each
_LINE_CHI2 = 22.0  # what a line must gain; it allows for looking at every frequency
_OWN_WIDTH_CHI2 = 2.0  # for each line, before the lines get widths of their own (Akaike)
#: Two lines show as two if the curve between them rises by this share of the shallower one's depth.
#: Rayleigh's criterion is 0.19.
_RESOLVED = 0.15
#: A poorer fit means that the lines hide more lines. No profile is then right, and a centre is a
#: matter of convention. The usual one is a Lorentzian with its own width.
_STRUCTURED_CHI2 = 10.0
_LEAST_DEPTH = 0.12  # of the deepest line; a weaker one is a side lobe, or a flaw of the profile
#: A square π pulse has side lobes of 12% of its line's depth, 1.8 widths away. Those of two lines
#: can add up, so this near to a line another must be deeper to count.
_LOBE_WIDTHS, _LOBE_DEPTH = 2.5, 0.33
_PI_PULSE_HALF_WIDTH = 0.7987  # the δ/Ω at which a square π pulse flips half as well
_HYPERFINE_MISS_MHZ = 0.25  # well below half the 0.87 MHz between the two isotopes' spacings
#: In one fit a centre may move by so many of the largest starting width, and a width may grow by
#: this factor. These and the starts below were chosen by trial.
_CENTRE_REACH = 2
_MOST_WIDENING = 4
#: Where a line's two or three parts start, from its centre and in its widths.
_DOUBLET = (-0.3, 0.3)
_TRIPLET = (-0.36, 0, 0.36)
_MOST_SPLIT_TOGETHER = 4  # with more lines, they are not all split at once
_POINTS_PER_LINE = 4  # at least; a line has up to three parameters
#: The first line's trial widths: so many, from so many steps up to a share of the span.
_TRIAL_WIDTHS = 10
_NARROWEST_STEPS = 1.5
_WIDEST_SHARE = 0.25
#: A new line is sought at no more than so many centres, for speed. Its shape is not yet known, so
#: its profile is half Gaussian and half Lorentzian.
_MOST_TRIAL_CENTRES = 600
_TRIAL_GAUSSIAN = 0.5
_FIRST_GAUSSIAN = 0.3  # the Gaussian's share, at the start
_NO_GAUSSIAN = 1e-6  # its upper bound for a Lorentzian, since a range cannot be empty
#: A hyperfine spacing may miss by a further so many errors. A larger error than this counts as
#: this, so that vague lines do not pass for any isotope.
_HYPERFINE_SIGMAS = 2
_MOST_HYPERFINE_ERROR_MHZ = 0.15


@dataclass(frozen=True, eq=False)
class Spectrum:
    lines_MHz: Array  # in rising order
    errors_MHz: Array
    fit: ShapeFit | None = None


def _profiles(
    f_MHz: Array, centres_MHz: Array, widths_MHz: Array, gaussian: float, is_pulsed: bool = False
) -> Array:
    """Each line's profile at the frequencies f, shape (points, lines).

        profile = (1 − gaussian) × core + gaussian × 2^(−u²)        u = 2 (f − centre) / width

    The core is the Lorentzian 1 / (1 + u²). If `is_pulsed`, it is instead Rabi's formula for a
    square π pulse, sin²(π w/2) / w² with w² = 1 + (δ/Ω)². The detuning over the Rabi frequency is
    δ/Ω = `_PI_PULSE_HALF_WIDTH` × u. So every profile is 1 at its centre, and its width is the full
    width at half height. There is one width for all lines, or one for each.
    """
    u_squared = (2 * (f_MHz[:, None] - centres_MHz) / widths_MHz) ** 2
    if is_pulsed:
        w = np.sqrt(1 + _PI_PULSE_HALF_WIDTH**2 * u_squared)
        core = (np.sin(np.pi * w / 2) / w) ** 2
    else:
        core = 1 / (1 + u_squared)
    return (1 - gaussian) * core + gaussian * 0.5**u_squared


def _fitted(
    points: Points,
    centres_MHz: Array,
    widths_MHz: Array,
    gaussian: float,
    most_gaussian: float = 1.0,
    is_pulsed: bool = False,
) -> ShapeFit:
    """The fit of the module's model, from these starting values.

    Its `values` are the centres in MHz, then one full width or one for each line, and last the
    Gaussian's share. Its `amplitudes` are the lines' depths, then the baseline's level in the
    middle, and its rise over the span.

    A centre stays in the sweep, and within `_CENTRE_REACH` times the widest line's width of its
    start. A width stays between one step and `_MOST_WIDENING` times its start, and the share from 0
    to `most_gaussian`.
    """
    count, middle_MHz = len(centres_MHz), points.x.mean()

    def basis(f_MHz: Array, p: Array) -> Array:
        own_centres_MHz, own_widths_MHz, own_gaussian = p[:count], p[count:-1], p[-1]
        lines = _profiles(f_MHz, own_centres_MHz, own_widths_MHz, own_gaussian, is_pulsed)
        return np.column_stack([-lines, np.ones(len(f_MHz)), (f_MHz - middle_MHz) / points.span])

    reach_MHz = _CENTRE_REACH * widths_MHz.max()
    low = [*np.maximum(centres_MHz - reach_MHz, points.x[0]), *[points.step] * len(widths_MHz), 0]
    high = [
        *np.minimum(centres_MHz + reach_MHz, points.x[-1]),
        *_MOST_WIDENING * widths_MHz,
        most_gaussian,
    ]
    start = np.array([*centres_MHz, *widths_MHz, gaussian])
    return shape_fit(points, basis, start, np.array(low), np.array(high))


def _best_new_line(points: Points, residuals: Array, widths_MHz: Array) -> tuple[float, float]:
    """The centre and the width, in MHz, of the single dip that best matches the residuals r.

    This is a matched filter. For a trial profile less its mean, m, the fitted depth over its error
    is −Σ (r m / σ²) / √Σ (m/σ)². The trial with the largest value is returned. Each of `widths_MHz`
    is tried at the sweep's own frequencies, thinned to at most `_MOST_TRIAL_CENTRES`. The residuals
    (points,) are in the unit of y, and not yet divided by the errors σ.
    """
    centres_MHz = points.x[:: 1 + len(points.x) // _MOST_TRIAL_CENTRES]
    best = (-np.inf, 0.0, 0.0)  # the depth in errors, the centre and the width
    for width_MHz in widths_MHz.tolist():
        shapes = _profiles(points.x, centres_MHz, np.array(width_MHz), _TRIAL_GAUSSIAN)
        shapes = (shapes - shapes.mean(axis=0)) / points.error[:, None]
        sigmas = -(residuals / points.error) @ shapes / np.linalg.norm(shapes, axis=0)
        best = max(best, (float(sigmas.max()), float(centres_MHz[sigmas.argmax()]), width_MHz))
    return best[1:]


def _are_faint(fit: ShapeFit, count: int) -> Array:
    """Which of the `count` lines are too shallow to be lines of their own.

    With centres f, widths w and depths d, line i is faint if d_i ≤ `_LEAST_DEPTH` · |max d|, or if
    it may be a side lobe of some line j:

        |f_i − f_j| < `_LOBE_WIDTHS` · w_j  and  d_i < `_LOBE_DEPTH` · d_j
    """
    centres_MHz, depths = fit.values[:count], fit.amplitudes[:count]
    is_near = np.abs(centres_MHz[:, None] - centres_MHz) < _LOBE_WIDTHS * fit.values[count:-1]
    is_lobe = np.any(is_near & (depths[:, None] < _LOBE_DEPTH * depths), axis=1)
    return np.asarray(is_lobe | (depths <= _LEAST_DEPTH * abs(depths.max())))


def _is_resolved(fit: ShapeFit, count: int) -> bool:
    """Whether none of the `count` lines is faint, and each two neighbours show as two dips.

    Somewhere between their centres, the lines' summed depth must fall below 1 − `_RESOLVED` times
    its lesser value at those centres.
    """
    centres_MHz, depths = fit.values[:count], fit.amplitudes[:count]
    rising_MHz = np.sort(centres_MHz)
    between_MHz = np.linspace(rising_MHz[:-1], rising_MHz[1:], 15).ravel()
    profiles = _profiles(between_MHz, centres_MHz, fit.values[count:-1], fit.values[-1])
    below = (profiles @ depths).reshape(15, -1)  # the baseline; (places, pairs of neighbours)
    are_apart = np.all(below.min(axis=0) < (1 - _RESOLVED) * below[[0, -1]].min(axis=0))
    return bool(are_apart and not _are_faint(fit, count).any())


def _with_one_more(points: Points, fit: ShapeFit, count: int) -> list[ShapeFit]:
    """Fits with more lines than the `count` of `fit`, all of one width. They start from:

    - a new line, where a dip of the present width or half of it best matches the residuals;
    - every line split in two, or in three, and narrowed by that factor, since the hyperfine
      coupling splits every transition alike;
    - of several lines, only the one nearest to that new place split in two, at the same width.

    A split is tried only if the narrowed width exceeds a step, and that of every line only up to
    `_MOST_SPLIT_TOGETHER` lines. A start has at most `_MOST_LINES`, with `_POINTS_PER_LINE` for
    each. A split can leave a line with nothing to fit. So a fit with faint lines is also repeated
    without them, if more than `count` remain.
    """
    centres_MHz, width_MHz, gaussian = fit.values[:count], fit.values[count], fit.values[-1]
    rest = points.y - fit.model(points.x)
    new_MHz, _ = _best_new_line(points, rest, np.array([width_MHz / 2, width_MHz]))
    nearest = int(np.abs(centres_MHz - new_MHz).argmin())
    starts = [(np.append(centres_MHz, new_MHz), width_MHz)]
    for pattern in (_DOUBLET, _TRIPLET):
        parts_MHz, narrow_MHz = width_MHz * np.array(pattern), width_MHz / len(pattern)
        if not narrow_MHz > points.step:
            continue
        if count <= _MOST_SPLIT_TOGETHER:
            starts.append((np.add.outer(centres_MHz, parts_MHz).ravel(), narrow_MHz))
        if count > 1 and pattern is _DOUBLET:
            one_MHz = np.append(np.delete(centres_MHz, nearest), centres_MHz[nearest] + parts_MHz)
            starts.append((one_MHz, width_MHz))
    fits = [
        _fitted(points, each.clip(points.x[0], points.x[-1]), np.array([own_MHz]), gaussian)
        for each, own_MHz in starts
        if len(each) <= min(_MOST_LINES, len(points.x) / _POINTS_PER_LINE)
    ]
    for each in fits[:]:
        new_count = _line_count(each)
        kept_MHz = each.values[:new_count][~_are_faint(each, new_count)]
        if count < len(kept_MHz) < new_count:
            fits.append(_fitted(points, kept_MHz, each.values[new_count:-1], each.values[-1]))
    return fits


def _line_count(fit: ShapeFit) -> int:
    return len(fit.amplitudes) - 2


def fit_spectrum(points: Points) -> Spectrum:
    """The lines of a spectrum whose x is in MHz. They may be dips or peaks.

    1. If y is skewed upwards and its ends lie below its mean, it is fitted upside down. That fit is
       returned if it has lines.
    2. One line is fitted. A fit's cost is χ²/s² + `_LINE_CHI2` for each line, where s² is the least
       χ² per degree of freedom so far, and at least 1.
    3. The cheapest fit gets more lines, until none of the new fits is cheaper, or neither it nor
       any of them is resolved. The cheapest resolved fit is taken, or else the last that was
       extended.
    4. There are no lines if it gains less than `_LINE_CHI2` s² over a straight line, or if its
       first line is no dip. From here on, s² is that of this fit.
    5. It is repeated with a width for each line. If χ² per degree of freedom still exceeds
       `_STRUCTURED_CHI2`, Lorentzians with their own widths are fitted. Otherwise the own widths
       are kept if they are resolved, and gain more than `_OWN_WIDTH_CHI2` s² for each line.
    6. Unless it has those Lorentzians, lines of a square π pulse are taken if their χ² is lower.
       A neighbour's side lobe would otherwise push each line outwards by more than its error.
    """
    if np.mean((points.y - np.median(points.y)) ** 3) > 0 and not _has_dips(points):
        turned = fit_spectrum(Points(points.x, -points.y, points.error, points.has_errors))
        if turned.fit is not None:
            of_dips = turned.fit.model
            upright = replace(turned.fit, model=lambda f_MHz: -of_dips(f_MHz))
            return Spectrum(turned.lines_MHz, turned.errors_MHz, upright)
    widest_MHz = max(_WIDEST_SHARE * points.span, 2 * points.step)  # always above the narrowest
    widths_MHz = np.geomspace(_NARROWEST_STEPS * points.step, widest_MHz, _TRIAL_WIDTHS)
    centre_MHz, width_MHz = _best_new_line(points, points.y - points.y.mean(), widths_MHz)
    tried = [_fitted(points, np.array([centre_MHz]), np.array([width_MHz]), _FIRST_GAUSSIAN)]

    def cost(fit: ShapeFit) -> float:
        variance = max(min(each.reduced_chi2 for each in tried), 1)
        return fit.chi2 / variance + _LINE_CHI2 * _line_count(fit)

    # The way to four resolved lines may lead through three that are not.
    while more := _with_one_more(points, last := min(tried, key=cost), _line_count(last)):
        tried += more
        best = min(tried, key=cost)
        if best is last or not any(_is_resolved(each, _line_count(each)) for each in [last, *more]):
            break
    fit = min(
        (each for each in tried if _is_resolved(each, _line_count(each))), key=cost, default=last
    )
    count, variance = _line_count(fit), max(fit.reduced_chi2, 1)
    first_depth = fit.amplitudes[0]
    if polynomial_chi2(points, degree=1) - fit.chi2 < _LINE_CHI2 * variance or first_depth <= 0:
        return Spectrum(np.zeros(0), np.zeros(0))
    centres_MHz, (width_MHz, gaussian) = fit.values[:count], fit.values[count:]
    widths_MHz = np.full(count, width_MHz)
    own_widths = _fitted(points, centres_MHz, widths_MHz, gaussian)
    if own_widths.reduced_chi2 > _STRUCTURED_CHI2:
        fit = _fitted(points, centres_MHz, widths_MHz, gaussian=0, most_gaussian=_NO_GAUSSIAN)
    else:
        gains_enough = fit.chi2 - own_widths.chi2 > _OWN_WIDTH_CHI2 * count * variance
        if gains_enough and _is_resolved(own_widths, count):
            fit = own_widths
        pulsed = _fitted(points, centres_MHz, widths_MHz[:1], _FIRST_GAUSSIAN, is_pulsed=True)
        fit = min(fit, pulsed, key=lambda each: each.chi2)
    order = np.argsort(fit.values[:count])
    return Spectrum(fit.values[order], fit.errors[order], fit)


def _has_dips(points: Points) -> bool:
    """Whether the ends of the sweep, where no line should be, lie above its mean."""
    ends = max(len(points.y) // 10, 2)
    return bool(np.mean([points.y[:ends], points.y[-ends:]]) >= points.y.mean())


def transitions_of(spectrum: Spectrum) -> tuple[str | None, Array, Array]:
    """The isotope, if all lines form its triplets or doublets; and each transition's centre in MHz,
    with its error. Without an isotope each line is a transition.

    The lines are grouped in rising order, in threes for ¹⁴N and then in twos for ¹⁵N. Every spacing
    within a group must be |A∥|, to within `_HYPERFINE_MISS_MHZ` plus `_HYPERFINE_SIGMAS` times the
    lines' largest error. A transition is its group's mean, with the error √(Σ σ²) / size.
    """
    lines_MHz, errors_MHz = spectrum.lines_MHz, spectrum.errors_MHz
    for isotope, size in (("14N", 3), ("15N", 2)):
        if len(lines_MHz) and not len(lines_MHz) % size:
            groups_MHz, group_errors_MHz = lines_MHz.reshape(-1, size), errors_MHz.reshape(-1, size)
            misses_MHz = np.abs(np.diff(groups_MHz) - abs(NITROGEN[isotope].along_MHz))
            error_MHz = group_errors_MHz.max().clip(max=_MOST_HYPERFINE_ERROR_MHZ)
            if np.all(misses_MHz < _HYPERFINE_MISS_MHZ + _HYPERFINE_SIGMAS * error_MHz):
                return (
                    isotope,
                    groups_MHz.mean(axis=1),
                    np.linalg.norm(group_errors_MHz, axis=1) / size,
                )
    return None, lines_MHz, errors_MHz
