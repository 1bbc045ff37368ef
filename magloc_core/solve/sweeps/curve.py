"""A sweep as a smooth baseline times its dips, each with the exact line shape; and its fit.

    signal(τ) = baseline(τ) · exp(−χ_extra(τ) − Σ_k χ_k L_k(τ))

L_k is the `line_shape` of dip k, which is 1 at its centre, and χ_extra is known beforehand. The
unit of width is the lobe: the width that a train of n pulses alone gives harmonic h, which is τ/(n
h) in τ, or 1/(n τ) in frequency.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array, InputError
from magloc_core.model.measurements import Q1, Settings, Sweep
from magloc_core.physics.sequence import overlaps

_FEWEST_POINTS = 8  # one dip on its baseline has up to six parameters
_MOST_POINTS = 2000  # longer sweeps are averaged in bins, for speed
_TRIAL_CHIS = (0.1, 0.4, 1.2, 3.5, 10, 40)  # starts, from a faint dip to a saturated one
_MOST_EXPONENT = 30  # keeps exp() finite wherever the fit strays
#: χ may be somewhat negative, so that noise about χ = 0 is not biased upwards.
_CHI_BOUNDS = (-1, 1e4)
_POWER_BOUNDS = (0.2, 6)  # wide around the usual stretching exponents of 1 to 3
#: A linewidth may be at most this many lobes, and at most this share of h/τ, which is twice the
#: line's frequency. A wider dip could hardly be told from the baseline.
_WIDEST_LOBES = 100
_WIDEST_SHARE = 0.4
_S_PER_NS = 1e-9
#: In `rough`: a ridge, as a share of Σ weight², for a dip that leaves no signal at all; and limits
#: that keep a start's baseline positive and moderate, chosen by trial.
_ROUGH_RIDGE = 1e-12
_LEAST_ROUGH_LEVEL = 1e-3
_MOST_ROUGH_SLOPE = 3
#: `refined` ends when a step gains less than this share of χ². The gradient's tolerance is so small
#: that it does not end the fit of noiseless data early.
_CHI2_TOLERANCE = 1e-7
_GRADIENT_TOLERANCE = 1e-13
#: This share of the trace of JᵀJ, and the least ridge, are added to its diagonal. A parameter that
#: the data do not fix then gets a huge error, and not a failure.
_ERROR_RIDGE = 1e-14
_LEAST_RIDGE = 1e-200


def line_shape(
    tau_ns: Array,
    resonance_ns: float,
    pulses: int,
    linewidth_kHz: float,
    harmonic: int = 1,
    line: str = "gaussian",
) -> Array:
    """χ(τ) over its value at the resonance, as far as half way to the next harmonics.

        L(τ) = ⟨|F_τ(Ω)|²⟩ / ⟨|F_τ₀(Ω)|²⟩

    F_τ is the filter function of ideal CP pulses at the spacing τ, and τ₀ is `resonance_ns`. The
    mean is over a line of full width `linewidth_kHz` about Ω = harmonic · π/τ₀. L has the shape of
    `tau_ns`, and is 0 unless |τ/τ₀ − 1| < 1/harmonic.
    """
    is_own = np.abs(harmonic * (tau_ns / resonance_ns - 1)) < 1
    shape = np.zeros(len(tau_ns))
    spacings_ns = np.append(tau_ns[is_own], resonance_ns)  # the last gives the denominator
    settings = Settings.of(field=1, coherence=Q1, pulses=pulses, tau_ns=spacings_ns)
    rate = np.full((len(settings), 1), harmonic * np.pi / (_S_PER_NS * resonance_ns))  # rad/s
    (weights,) = overlaps(settings, rate, np.array([linewidth_kHz]), line).T  # the only trial
    power, _, _, _ = weights  # that of η11 is ⟨|F|²⟩
    shape[is_own] = power[:-1] / power[-1]
    return shape


def used_points(sweep: Sweep, most: int = _MOST_POINTS) -> tuple[Array, Array, Array | None]:
    """τ in ns, value and error of the points that are switched on, in order of τ.

    More than `most` are averaged, in τ and in value, in `most` bins of neighbours. The weights are
    1/σ², and a bin's error is (Σ 1/σ²)^−½. A sweep without errors has equal weights, and the error
    None. Fewer than `_FEWEST_POINTS` different τ raise an InputError.
    """
    rows = np.flatnonzero(sweep.used)
    rows = rows[np.argsort(sweep.tau_ns[rows], kind="stable")]
    tau = sweep.tau_ns[rows]
    value = sweep.value[rows]
    error = None if sweep.error is None else sweep.error[rows]
    if len(np.unique(tau)) < _FEWEST_POINTS:
        raise InputError(
            f"a dip fit needs at least {_FEWEST_POINTS} different τ, not {len(np.unique(tau))}"
        )
    if len(tau) <= most:
        return tau, value, error
    bins = np.arange(len(tau)) * most // len(tau)
    weight = np.ones(len(tau)) if error is None else error**-2
    total = np.bincount(bins, weight)
    tau, value = (np.bincount(bins, weight * column) / total for column in (tau, value))
    return tau, value, None if error is None else total**-0.5


@dataclass(frozen=True)
class Notch:
    """One dip as a term χ L(τ) of the model. It is reported as a `Dip` only if the data show it."""

    chi: float
    centre_ns: float
    harmonic: int
    line: str
    linewidth_kHz: float
    has_free_width: bool = False
    has_free_centre: bool = True


class NotchErrors(NamedTuple):
    """Standard errors, if χ² per degree of freedom is 1."""

    chi: float
    centre_ns: float
    linewidth_kHz: float


class _Parameter(NamedTuple):
    value: float
    lower: float
    upper: float
    is_free: bool


@dataclass(frozen=True, eq=False)
class Curve:
    """A model of a sweep: its dips, and the parameters of `CurveFitter.baseline`."""

    notches: tuple[Notch, ...]
    level: float = 1.0
    slope: float = 0.0
    power: float | None = None  # None holds it at 1
    chi2: float = np.inf
    errors: tuple[NotchErrors, ...] = ()  # for each notch

    @property
    def parameter_count(self) -> int:
        own = (1 + notch.has_free_centre + notch.has_free_width for notch in self.notches)
        return 2 + (self.power is not None) + sum(own)


class CurveFitter:
    """Fits curves to one sweep's points, which are divided by `size` so that the largest is 1.

    `weight` is 1/σ on that scale, or 1 for a sweep without errors.
    """

    def __init__(
        self,
        sweep: Sweep,
        pulses: int,
        extra_chi: Callable[[Array], Array] | None = None,
        most_points: int = _MOST_POINTS,
    ) -> None:
        """Takes the `used_points`. `size` is their largest |value|, or 1 if all are 0.

        `extra_chi` gives the known part of χ for τ in ns, and is zero by default. It and the line
        shapes are kept for the sweep's own τ, since a fit asks for them at every step. `first_ns`
        and `last_ns` bound a dip's centre, which cannot lie at τ = 0.
        """
        self.sweep = sweep
        self.tau_ns, value, error = used_points(sweep, most_points)
        self.size = float(np.abs(value).max()) or 1.0
        self.value = value / self.size
        self.has_errors = error is not None
        self.weight = np.ones(len(value)) if error is None else self.size / error
        self.pulses = pulses
        self._extra_chi = extra_chi or np.zeros_like
        self.first_ns = self.tau_ns[self.tau_ns > 0][0]
        self.last_ns = self.tau_ns[-1]
        self._own_extra = self._extra_chi(self.tau_ns)
        self._own_shape = lru_cache(maxsize=64)(partial(self._shape, self.tau_ns))

    def __len__(self) -> int:
        return len(self.value)

    def x(self, tau_ns: Array) -> Array:
        """τ, scaled to run from −½ to ½ over the sweep."""
        return (tau_ns - self.tau_ns[0]) / (self.last_ns - self.tau_ns[0]) - 0.5

    def lobe_ns(self, notch: Notch) -> float:
        """The width that the sequence alone gives a dip."""
        return notch.centre_ns / (self.pulses * notch.harmonic)

    def lobe_kHz(self, notch: Notch) -> float:
        """The linewidth at which the line begins to widen a dip: one over the train's length."""
        return 1e6 / (self.pulses * notch.centre_ns)

    def _shape(
        self, tau_ns: Array, centre_ns: float, width_kHz: float, harmonic: int, line: str
    ) -> Array:
        return line_shape(tau_ns, centre_ns, self.pulses, width_kHz, harmonic, line)

    def shape(self, notch: Notch, tau_ns: Array | None = None) -> Array:
        own = (notch.centre_ns, notch.linewidth_kHz, notch.harmonic, notch.line)
        return self._own_shape(*own) if tau_ns is None else self._shape(tau_ns, *own)

    def baseline(self, curve: Curve, tau_ns: Array) -> Array:
        """level · exp(−slope · u), with u = (τ^p − τ_a^p) / (τ_b^p − τ_a^p) − ½.

        The sweep runs from τ_a to τ_b, and p is the curve's power, or 1 if it has none. That is a
        stretched exponential decay, with the level taken inside the sweep so that it hardly
        correlates with the slope. Each τ is divided by τ_b first, which cancels in u.
        """
        first, last, own = (
            np.power(tau / self.last_ns, curve.power or 1)
            for tau in (self.tau_ns[0], self.last_ns, tau_ns)
        )
        return np.asarray(
            curve.level * np.exp(-curve.slope * ((own - first) / (last - first) - 0.5))
        )

    def signal(self, curve: Curve, tau_ns: Array | None = None) -> Array:
        chi = self._own_extra if tau_ns is None else self._extra_chi(tau_ns)
        chi = sum((notch.chi * self.shape(notch, tau_ns) for notch in curve.notches), chi)
        return self.baseline(curve, self.tau_ns if tau_ns is None else tau_ns) * np.exp(
            -np.maximum(chi, -_MOST_EXPONENT)
        )

    def residuals(self, curve: Curve) -> Array:
        return (self.signal(curve) - self.value) * self.weight

    def rough(self, like: Notch, centres_ns: Array) -> list[Curve]:
        """The best two of a grid of centres and depths, as starts for `refined`.

        Each has a sharp line and a straight baseline, so the model (a + b x) exp(−χ L) is linear
        in a and b. The normal equations are solved for all depths at once.

        The depths χ are `_TRIAL_CHIS`, and each centre keeps its best. Since a + b x ≈ a exp(b x /
        a) for small b, the start has the level a and the slope −b/a, each within limits. The known
        part of χ is left out here.
        """
        x = self.x(self.tau_ns)
        weight = self.weight
        depths = np.array(_TRIAL_CHIS)
        target = self.value * weight
        ridge = _ROUGH_RIDGE * (weight @ weight) * np.eye(2)
        trials = []
        for centre_ns in centres_ns.tolist():
            shape = self._shape(
                self.tau_ns, centre_ns, width_kHz=0, harmonic=like.harmonic, line=like.line
            )
            dips = np.exp(-depths[:, None] * shape)
            # The axes are (depths, points, 2), and the last holds the terms of a and b.
            design = (dips * weight)[..., None] * np.column_stack([np.ones_like(x), x])
            normal = design.swapaxes(1, 2) @ design + ridge
            a_and_b = np.linalg.solve(normal, design.swapaxes(1, 2) @ target[:, None])
            misfits = np.sum(((design @ a_and_b)[..., 0] - target) ** 2, axis=1)
            best = misfits.argmin()
            level, rise = a_and_b[best, :, 0]
            level = max(level, _LEAST_ROUGH_LEVEL)
            slope = float(np.clip(-rise / level, -_MOST_ROUGH_SLOPE, _MOST_ROUGH_SLOPE))
            notch = dataclasses.replace(like, chi=depths[best], centre_ns=centre_ns)
            trials.append(Curve((notch,), level, slope, chi2=misfits[best]))
        return sorted(trials, key=lambda curve: curve.chi2)[:2]

    def refined(self, start: Curve, steps: int = 60) -> Curve:
        """The bounded least-squares fit from that start, in at most `steps` evaluations.

        It varies the free numbers of `_table`. Their errors are √diag (JᵀJ + ridge)⁻¹, for the
        Jacobian J of the weighted residuals, and a fixed number's is 0. They are put into ns and
        kHz by moving each number up by its error. SciPy's cost is χ²/2.
        """
        from scipy.optimize import least_squares

        numbers, lower, upper, free = self._table(start)

        def curve_of(chosen: Array) -> Curve:
            numbers[free] = chosen
            return self._curve(start, numbers)

        solution = least_squares(
            lambda chosen: self.residuals(curve_of(chosen)),
            np.clip(numbers, lower, upper)[free],
            bounds=(lower[free], upper[free]),
            max_nfev=steps,
            ftol=_CHI2_TOLERANCE,
            gtol=_GRADIENT_TOLERANCE,
        )
        best = curve_of(solution.x)
        normal = solution.jac.T @ solution.jac
        errors = np.zeros(len(free))
        ridge = (_ERROR_RIDGE * np.trace(normal) + _LEAST_RIDGE) * np.eye(len(normal))
        errors[free] = np.sqrt(np.abs(np.diag(np.linalg.inv(normal + ridge))))
        pairs = zip(self._curve(start, numbers + errors).notches, best.notches, strict=True)
        own = tuple(
            NotchErrors(
                chi=moved.chi - fitted.chi,
                centre_ns=moved.centre_ns - fitted.centre_ns,
                linewidth_kHz=moved.linewidth_kHz - fitted.linewidth_kHz,
            )
            for moved, fitted in pairs
        )
        return dataclasses.replace(best, chi2=2 * solution.cost, errors=own)

    def _table(self, curve: Curve) -> tuple[Array, Array, Array, Array]:
        """The curve's parameters, their lower and upper bounds, and which of them are free.

        Each array has the shape (3 + 3 × notches,). The baseline's level, slope and power come
        first, and then each notch's χ, centre and linewidth. Centres and widths are in lobes, and a
        Gaussian's width is squared, so that the curve is smooth in all at a scale near 1.

        A centre stays within the sweep. For n pulses and harmonic h, a linewidth is at most the
        lesser of `_WIDEST_LOBES` and `_WIDEST_SHARE` × n h lobes.
        """
        rows = [
            _Parameter(curve.level, 0, np.inf, True),
            _Parameter(curve.slope, -_MOST_EXPONENT, _MOST_EXPONENT, True),
            _Parameter(curve.power or 1, *_POWER_BOUNDS, curve.power is not None),
        ]
        for notch in curve.notches:
            lobe_ns = self.lobe_ns(notch)
            exponent = _width_power(notch)
            width = (notch.linewidth_kHz / self.lobe_kHz(notch)) ** exponent
            widest = min(_WIDEST_LOBES, _WIDEST_SHARE * self.pulses * notch.harmonic) ** exponent
            rows += [
                _Parameter(notch.chi, *_CHI_BOUNDS, True),
                _Parameter(
                    notch.centre_ns / lobe_ns,
                    self.first_ns / lobe_ns,
                    self.last_ns / lobe_ns,
                    notch.has_free_centre,
                ),
                _Parameter(width, 0, widest, notch.has_free_width),
            ]
        numbers, lower, upper, free = np.array(rows, dtype=float).T.copy()
        return numbers, lower, upper, free.astype(bool)

    def _curve(self, like: Curve, numbers: Array) -> Curve:
        """The inverse of `_table`, in the lobes of `like`."""
        level, slope, power = numbers[:3].tolist()
        notches = tuple(
            dataclasses.replace(
                notch,
                chi=chi,
                centre_ns=centre * self.lobe_ns(notch),
                linewidth_kHz=width ** (1 / _width_power(notch)) * self.lobe_kHz(notch),
            )
            for notch, (chi, centre, width) in zip(
                like.notches, numbers[3:].reshape(-1, 3).tolist(), strict=True
            )
        )
        return Curve(notches, level, slope, None if like.power is None else power)


def _width_power(notch: Notch) -> int:
    """A small linewidth Δ changes a dip in proportion to Δ if Lorentzian, and to Δ² if Gaussian."""
    return 1 if notch.line == "lorentzian" else 2
