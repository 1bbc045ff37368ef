"""The lines of an ODMR spectrum.

    y(f) = a + b f − Σ depth_k × profile((f − f_k) / width_k)

The profile mixes a Lorentzian and a Gaussian of the same width. Lines are added one at a time, for
as long as each gains enough χ² and is resolved.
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
_HYPERFINE_MISS_MHZ = 0.25


@dataclass(frozen=True, eq=False)
class Spectrum:
    lines_MHz: Array  # in rising order
    errors_MHz: Array
    fit: ShapeFit | None = None


def _profiles(f_MHz: Array, centres_MHz: Array, widths_MHz: Array, gaussian: float) -> Array:
    """Shape (points, lines). Each is 1 at its centre, and ½ at half its width from there."""
    square = (2 * (f_MHz[:, None] - centres_MHz) / widths_MHz) ** 2
    return (1 - gaussian) / (1 + square) + gaussian * 0.5**square


def _fitted(
    points: Points,
    centres_MHz: Array,
    widths_MHz: Array,
    gaussian: float,
    most_gaussian: float = 1.0,
) -> ShapeFit:
    """Its parameters are the centres, one width or one for each line, and the Gaussian's share."""
    count, middle_MHz = len(centres_MHz), points.x.mean()

    def basis(f_MHz: Array, p: Array) -> Array:
        lines = _profiles(f_MHz, p[:count], p[count:-1], p[-1])
        return np.column_stack([-lines, np.ones(len(f_MHz)), (f_MHz - middle_MHz) / points.span])

    reach_MHz = 2 * widths_MHz.max()
    low = [*np.maximum(centres_MHz - reach_MHz, points.x[0]), *[points.step] * len(widths_MHz), 0]
    high = [*np.minimum(centres_MHz + reach_MHz, points.x[-1]), *4 * widths_MHz, most_gaussian]
    start = np.array([*centres_MHz, *widths_MHz, gaussian])
    return shape_fit(points, basis, start, np.array(low), np.array(high))


def _best_new_line(points: Points, rest: Array, widths_MHz: Array) -> tuple[float, float]:
    """The centre and the width of the single dip that best matches `rest`."""
    centres_MHz, best = points.x[:: 1 + len(points.x) // 600], (-np.inf, 0.0, 0.0)
    for width_MHz in widths_MHz.tolist():
        shapes = _profiles(points.x, centres_MHz, np.array(width_MHz), 0.5)
        shapes = (shapes - shapes.mean(axis=0)) / points.error[:, None]
        sigmas = -(rest / points.error) @ shapes / np.linalg.norm(shapes, axis=0)
        best = max(best, (float(sigmas.max()), float(centres_MHz[sigmas.argmax()]), width_MHz))
    return best[1:]


def _are_faint(fit: ShapeFit, count: int) -> Array:
    """Which lines are too shallow to be lines of their own."""
    centres_MHz, depths = fit.values[:count], fit.amplitudes[:count]
    is_near = np.abs(centres_MHz[:, None] - centres_MHz) < _LOBE_WIDTHS * fit.values[count:-1]
    is_lobe = np.any(is_near & (depths[:, None] < _LOBE_DEPTH * depths), axis=1)
    return np.asarray(is_lobe | (depths <= _LEAST_DEPTH * abs(depths.max())))


def _is_resolved(fit: ShapeFit, count: int) -> bool:
    centres_MHz, depths = fit.values[:count], fit.amplitudes[:count]
    rising_MHz = np.sort(centres_MHz)
    between_MHz = np.linspace(rising_MHz[:-1], rising_MHz[1:], 15).ravel()
    profiles = _profiles(between_MHz, centres_MHz, fit.values[count:-1], fit.values[-1])
    below = (profiles @ depths).reshape(15, -1)  # the baseline; (places, pairs of neighbours)
    are_apart = np.all(below.min(axis=0) < (1 - _RESOLVED) * below[[0, -1]].min(axis=0))
    return bool(are_apart and not _are_faint(fit, count).any())


def _with_one_more(points: Points, fit: ShapeFit, count: int) -> list[ShapeFit]:
    """A new line where most is left over, or the nearest line split in two or in three."""
    centres_MHz, width_MHz, gaussian = fit.values[:count], fit.values[count], fit.values[-1]
    rest = points.y - fit.model(points.x)
    new_MHz = _best_new_line(points, rest, np.array([width_MHz / 2, width_MHz]))[0]
    nearest = int(np.abs(centres_MHz - new_MHz).argmin())
    starts = [(np.append(centres_MHz, new_MHz), width_MHz)]
    for shares in ([-0.3, 0.3], [-0.36, 0, 0.36]):  # of the width
        parts_MHz, narrow_MHz = width_MHz * np.array(shares), width_MHz / len(shares)
        if narrow_MHz > points.step:
            # Hyperfine lines split every transition alike.
            starts += [(np.add.outer(centres_MHz, parts_MHz).ravel(), narrow_MHz)] * (count <= 4)
            one_MHz = np.append(np.delete(centres_MHz, nearest), centres_MHz[nearest] + parts_MHz)
            starts += [(one_MHz, width_MHz)] * (count > 1 and len(shares) == 2)
    fits = [
        _fitted(points, each.clip(points.x[0], points.x[-1]), np.array([own_MHz]), gaussian)
        for each, own_MHz in starts
        if len(each) <= min(_MOST_LINES, len(points.x) / 4)
    ]
    # A split can leave a line with nothing to fit, which would spoil an otherwise good fit.
    for each in fits[:]:
        own = _line_count(each)
        kept_MHz = each.values[:own][~_are_faint(each, own)]
        if count < len(kept_MHz) < own:
            fits.append(_fitted(points, kept_MHz, each.values[own:-1], each.values[-1]))
    return fits


def _line_count(fit: ShapeFit) -> int:
    return len(fit.amplitudes) - 2


def fit_spectrum(points: Points) -> Spectrum:
    """x is in MHz. The lines may be dips or peaks."""
    if np.mean((points.y - np.median(points.y)) ** 3) > 0 and not _has_dips(points):
        turned = fit_spectrum(Points(points.x, -points.y, points.error, points.has_errors))
        if turned.fit is not None:
            of_dips = turned.fit.model
            upright = replace(turned.fit, model=lambda f_MHz: -of_dips(f_MHz))
            return Spectrum(turned.lines_MHz, turned.errors_MHz, upright)
    widths_MHz = np.geomspace(1.5 * points.step, max(points.span / 4, 2 * points.step), 10)
    centre_MHz, width_MHz = _best_new_line(points, points.y - points.y.mean(), widths_MHz)
    tried = [_fitted(points, np.array([centre_MHz]), np.array([width_MHz]), 0.3)]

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
    if polynomial_chi2(points, 1) - fit.chi2 < _LINE_CHI2 * variance or fit.amplitudes[0] <= 0:
        return Spectrum(np.zeros(0), np.zeros(0))
    centres_MHz, widths_MHz = fit.values[:count], np.full(count, fit.values[count])
    own = _fitted(points, centres_MHz, widths_MHz, fit.values[-1])
    if own.reduced_chi2 > _STRUCTURED_CHI2:
        fit = _fitted(points, centres_MHz, widths_MHz, 0, most_gaussian=1e-6)
    elif fit.chi2 - own.chi2 > _OWN_WIDTH_CHI2 * count * variance and _is_resolved(own, count):
        fit = own
    order = np.argsort(fit.values[:count])
    return Spectrum(fit.values[order], fit.errors[order], fit)


def _has_dips(points: Points) -> bool:
    """Whether the ends of the sweep, where no line should be, lie above its mean."""
    ends = max(len(points.y) // 10, 2)
    return bool(np.mean([points.y[:ends], points.y[-ends:]]) >= points.y.mean())


def transitions_of(spectrum: Spectrum) -> tuple[str | None, Array, Array]:
    """The isotope, if all lines form its triplets or doublets; and each transition's centre in
    MHz, with its error. Without an isotope each line is a transition."""
    lines_MHz, errors_MHz = spectrum.lines_MHz, spectrum.errors_MHz
    for isotope, size in (("14N", 3), ("15N", 2)):
        if len(lines_MHz) and not len(lines_MHz) % size:
            groups_MHz, own_MHz = lines_MHz.reshape(-1, size), errors_MHz.reshape(-1, size)
            misses_MHz = np.abs(np.diff(groups_MHz) - abs(NITROGEN[isotope].along_MHz))
            if np.all(misses_MHz < _HYPERFINE_MISS_MHZ + 2 * own_MHz.max().clip(max=0.15)):
                return isotope, groups_MHz.mean(axis=1), np.linalg.norm(own_MHz, axis=1) / size
    return None, lines_MHz, errors_MHz
