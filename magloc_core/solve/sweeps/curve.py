"""A sweep as a smooth baseline times its dips, each with the exact line shape; and its fit."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from magloc_core.model.basics import Array, InputError
from magloc_core.model.measurements import Q1, Settings, Sweep
from magloc_core.physics.sequence import overlaps

_FEWEST_POINTS = 8
_MOST_POINTS = 2000  # longer sweeps are averaged in bins


def line_shape(
    tau_ns: Array,
    resonance_ns: float,
    pulses: int,
    linewidth_kHz: float,
    harmonic: int = 1,
    line: str = "gaussian",
) -> Array:
    """χ(τ) over its value at the resonance, as far as half way to the next harmonics."""
    is_own, shape = np.abs(harmonic * (tau_ns / resonance_ns - 1)) < 1, np.zeros(len(tau_ns))
    settings = Settings.of(1, Q1, pulses, np.append(tau_ns[is_own], resonance_ns))
    rate = np.full((len(settings), 1), harmonic * np.pi / (1e-9 * resonance_ns))
    power = overlaps(settings, rate, np.array([linewidth_kHz]), line)[:, 0, 0]
    shape[is_own] = power[:-1] / power[-1]
    return shape


def used_points(sweep: Sweep, most: int = _MOST_POINTS) -> tuple[Array, Array, Array | None]:
    """The points that are switched on, in order of τ."""
    rows = np.flatnonzero(sweep.used)
    rows = rows[np.argsort(sweep.tau_ns[rows], kind="stable")]
    tau, value = sweep.tau_ns[rows], sweep.value[rows]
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
    """One dip of a curve."""

    chi: float
    centre_ns: float
    harmonic: int
    line: str
    linewidth_kHz: float
    has_free_width: bool = False
    has_free_centre: bool = True


@dataclass(frozen=True, eq=False)
class Curve:
    """The baseline is level · exp(−slope x), where x is τ to a power, scaled to span about 1."""

    notches: tuple[Notch, ...]
    level: float = 1.0
    slope: float = 0.0
    power: float | None = None  # None holds it at 1
    chi2: float = np.inf
    #: For each notch, the errors of its χ, centre and linewidth, if χ² per degree of freedom is 1.
    errors: tuple[tuple[float, float, float], ...] = ()

    @property
    def parameter_count(self) -> int:
        own = (1 + notch.has_free_centre + notch.has_free_width for notch in self.notches)
        return 2 + (self.power is not None) + sum(own)


class CurveFitter:
    """One sweep's points, scaled so that the largest is 1."""

    def __init__(
        self,
        sweep: Sweep,
        pulses: int,
        extra_chi: Callable[[Array], Array] | None = None,
        most_points: int = _MOST_POINTS,
    ) -> None:
        self.sweep = sweep
        self.tau_ns, value, error = used_points(sweep, most_points)
        self.size = float(np.abs(value).max()) or 1.0
        self.value, self.has_errors = value / self.size, error is not None
        self.weight = np.ones(len(value)) if error is None else self.size / error
        self.pulses, self._extra_chi = pulses, extra_chi or np.zeros_like
        self.first_ns, self.last_ns = self.tau_ns[self.tau_ns > 0][0], self.tau_ns[-1]
        self._own_extra = self._extra_chi(self.tau_ns)
        self._own_shape = lru_cache(maxsize=64)(partial(self._shape, self.tau_ns))

    def __len__(self) -> int:
        return len(self.value)

    def x(self, tau_ns: Array) -> Array:
        return (tau_ns - self.tau_ns[0]) / (self.last_ns - self.tau_ns[0]) - 0.5

    def lobe_ns(self, notch: Notch) -> float:
        """The width that the sequence alone gives a dip."""
        return notch.centre_ns / (self.pulses * notch.harmonic)

    def lobe_kHz(self, notch: Notch) -> float:
        return 1e6 / (self.pulses * notch.centre_ns)

    def _shape(
        self, tau_ns: Array, centre_ns: float, width_kHz: float, harmonic: int, line: str
    ) -> Array:
        return line_shape(tau_ns, centre_ns, self.pulses, width_kHz, harmonic, line)

    def shape(self, notch: Notch, tau_ns: Array | None = None) -> Array:
        own = (notch.centre_ns, notch.linewidth_kHz, notch.harmonic, notch.line)
        return self._own_shape(*own) if tau_ns is None else self._shape(tau_ns, *own)

    def baseline(self, curve: Curve, tau_ns: Array) -> Array:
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
            -np.maximum(chi, -30)
        )

    def residuals(self, curve: Curve) -> Array:
        return (self.signal(curve) - self.value) * self.weight

    def rough(self, like: Notch, centres_ns: Array) -> list[Curve]:
        """The best two of a grid of centres and depths, each with a straight baseline."""
        x, weight, depths = self.x(self.tau_ns), self.weight, np.array([0.1, 0.4, 1.2, 3.5, 10, 40])
        trials = []
        for centre_ns in centres_ns.tolist():
            dips = np.exp(
                -depths[:, None] * self._shape(self.tau_ns, centre_ns, 0, like.harmonic, like.line)
            )
            design = (dips * weight)[..., None] * np.column_stack([np.ones_like(x), x])
            normal = design.swapaxes(1, 2) @ design + 1e-12 * (weight @ weight) * np.eye(2)
            lines = np.linalg.solve(normal, design.swapaxes(1, 2) @ (self.value * weight)[:, None])
            misfits = np.sum(((design @ lines)[..., 0] - self.value * weight) ** 2, axis=1)
            level, slope = lines[best := misfits.argmin(), :, 0]
            notch = dataclasses.replace(like, chi=depths[best], centre_ns=centre_ns)
            level = max(level, 1e-3)
            trials.append(
                Curve((notch,), level, float(np.clip(-slope / level, -3, 3)), chi2=misfits[best])
            )
        return sorted(trials, key=lambda curve: curve.chi2)[:2]

    def refined(self, start: Curve, steps: int = 60) -> Curve:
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
            ftol=1e-7,
            gtol=1e-13,
        )
        best, normal, errors = (
            curve_of(solution.x),
            solution.jac.T @ solution.jac,
            np.zeros(len(free)),
        )
        ridge = (1e-14 * np.trace(normal) + 1e-200) * np.eye(len(normal))
        errors[free] = np.sqrt(np.abs(np.diag(np.linalg.inv(normal + ridge))))
        pairs = zip(self._curve(start, numbers + errors).notches, best.notches, strict=True)
        own = tuple(
            (a.chi - b.chi, a.centre_ns - b.centre_ns, a.linewidth_kHz - b.linewidth_kHz)
            for a, b in pairs
        )
        return dataclasses.replace(best, chi2=2 * solution.cost, errors=own)

    def _table(self, curve: Curve) -> tuple[Array, Array, Array, Array]:
        """Each number, its bounds, and whether it is free. Centres and widths are in lobes, and a
        Gaussian's width is squared, so that the curve is smooth in all at a scale near 1."""
        rows = [
            (curve.level, 0, np.inf, True),
            (curve.slope, -30, 30, True),
            (curve.power or 1, 0.2, 6, curve.power is not None),
        ]
        for notch in curve.notches:
            lobe_ns, power = self.lobe_ns(notch), _width_power(notch)
            width = (notch.linewidth_kHz / self.lobe_kHz(notch)) ** power
            widest = min(100, 0.4 * self.pulses * notch.harmonic) ** power
            rows += [
                (notch.chi, -1, 1e4, True),
                (
                    notch.centre_ns / lobe_ns,
                    self.first_ns / lobe_ns,
                    self.last_ns / lobe_ns,
                    notch.has_free_centre,
                ),
                (width, 0, widest, notch.has_free_width),
            ]
        numbers, lower, upper, free = np.array(rows, dtype=float).T.copy()
        return numbers, lower, upper, free.astype(bool)

    def _curve(self, like: Curve, numbers: Array) -> Curve:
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
    return 1 if notch.line == "lorentzian" else 2
