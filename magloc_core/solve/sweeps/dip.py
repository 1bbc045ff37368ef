"""The fit of a resonance dip in a τ sweep, with the exact line shape."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice
from magloc_core.model.measurements import Q1, Settings, Sweep
from magloc_core.model.setup import MAX_PULSES
from magloc_core.model.wording import short, with_error
from magloc_core.physics.sequence import overlaps
from magloc_core.physics.validity import SATURATED_CHI
from magloc_core.solve.inference.statistics import is_improbable

_FEWEST_POINTS = 8
_MOST_POINTS = 2000  # longer sweeps are averaged in bins
_DETECTION_CHI2 = 25.0  # allows for looking at every τ of the sweep


@dataclass(frozen=True, eq=False)
class DipFit:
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

    def to_dict(self) -> dict[str, Any]:
        values = {name: value for name, value in vars(self).items() if not callable(value)}
        return values | {"warnings": [notice.to_dict() for notice in self.warnings]}

    @property
    def summary(self) -> str:
        if self.status == "no_dip" or self.chi is None or self.resonance_tau_ns is None:
            return "No dip stands out from the baseline."
        text = (
            f"A dip at τ = {with_error(self.resonance_tau_ns, self.resonance_error_ns or 0)} ns, "
            f"with χ = {with_error(self.chi, self.chi_error or 0)}"
        )
        if self.linewidth_kHz is not None:
            text += (
                " and a linewidth of "
                f"{with_error(self.linewidth_kHz, self.linewidth_error_kHz or 0)} kHz"
            )
        return text + "."

    def __str__(self) -> str:
        return "\n".join([self.summary, *(f"Warning: {n.message}" for n in self.warnings)])


def line_shape(
    tau_ns: Array,
    resonance_ns: float,
    pulses: int,
    linewidth_kHz: float,
    harmonic: int = 1,
    line: str = "gaussian",
) -> Array:
    """χ(τ) over its value at the resonance."""
    settings = Settings.of(1, Q1, pulses, np.append(tau_ns, resonance_ns))
    rate = np.full((len(settings), 1), harmonic * np.pi / (1e-9 * resonance_ns))
    power = overlaps(settings, rate, np.array([linewidth_kHz]), line)[:, 0, 0]
    return np.asarray(power[:-1] / power[-1])


def used_points(sweep: Sweep) -> tuple[Array, Array, Array | None]:
    """The points that are switched on, in order of τ."""
    rows = np.flatnonzero(sweep.used)
    rows = rows[np.argsort(sweep.tau_ns[rows], kind="stable")]
    tau, value = sweep.tau_ns[rows], sweep.value[rows]
    error = None if sweep.error is None else sweep.error[rows]
    if len(np.unique(tau)) < _FEWEST_POINTS:
        raise InputError(
            f"a dip fit needs at least {_FEWEST_POINTS} different τ, not {len(np.unique(tau))}"
        )
    if len(tau) <= _MOST_POINTS:
        return tau, value, error
    bins = np.arange(len(tau)) * _MOST_POINTS // len(tau)
    weight = np.ones(len(tau)) if error is None else error**-2
    total = np.bincount(bins, weight)
    tau, value = (np.bincount(bins, weight * column) / total for column in (tau, value))
    return tau, value, None if error is None else total**-0.5


class _DipModel:
    """baseline(τ) · exp(−χ · shape(τ) − extra(τ)), with a baseline that decays or grows smoothly.

    The parameters are the baseline's level and slope, χ, the resonance, and the linewidth squared.
    The last two are in units of the dip's own width, to keep all near 1.
    """

    def __init__(
        self,
        tau_ns: Array,
        pulses: int,
        harmonic: int,
        line: str,
        extra_chi: Callable[[Array], Array] | None,
    ) -> None:
        self.pulses, self.harmonic, self.extra_chi = pulses, harmonic, extra_chi
        self.line = line
        self.middle_ns, self.span_ns = (tau_ns[0] + tau_ns[-1]) / 2, tau_ns[-1] - tau_ns[0]
        self.width_ns = self.middle_ns / (pulses * harmonic)
        self.width_kHz = 1e6 / (pulses * self.middle_ns)

    def baseline(self, p: Array, tau_ns: Array) -> Array:
        return np.asarray(p[0] * np.exp(-p[1] * (tau_ns - self.middle_ns) / self.span_ns))

    def signal(self, p: Array, tau_ns: Array) -> Array:
        linewidth_kHz = np.sqrt(p[4]) * self.width_kHz
        chi = p[2] * line_shape(
            tau_ns, p[3] * self.width_ns, self.pulses, linewidth_kHz, self.harmonic, self.line
        )
        if self.extra_chi is not None:
            chi = chi + self.extra_chi(tau_ns)
        return np.asarray(self.baseline(p, tau_ns) * np.exp(-np.maximum(chi, -30)))


def _rough_dips(
    model: _DipModel, tau: Array, value: Array, weight: Array, centres_ns: Array
) -> list[Array]:
    """Starting parameters from a grid of centres and depths, with a straight baseline."""
    x = (tau - model.middle_ns) / model.span_ns
    depths = np.array([0.1, 0.4, 1.2, 3.5, 10, 40])
    trials = []
    for centre in centres_ns:
        dips = np.exp(-depths[:, None] * line_shape(tau, centre, model.pulses, 0, model.harmonic))
        design = (dips * weight)[..., None] * np.column_stack([np.ones_like(x), x])
        normal = design.swapaxes(1, 2) @ design + 1e-12 * (weight @ weight) * np.eye(2)
        lines = np.linalg.solve(normal, (design.swapaxes(1, 2) @ (value * weight))[..., None])
        misfits = np.sum(((design @ lines)[..., 0] - value * weight) ** 2, axis=1)
        level, slope = lines[misfits.argmin(), :, 0]
        level = max(level, 1e-3)
        start = [
            level,
            np.clip(-slope / level, -3, 3),
            depths[misfits.argmin()],
            centre / model.width_ns,
            0,
        ]
        trials.append((misfits.min(), np.array(start)))
    return [start for _, start in sorted(trials, key=lambda trial: trial[0])[:2]]


def fit_dip(
    sweep: Sweep,
    pulses: int | None = None,
    *,
    fit_linewidth: bool = False,
    linewidth_kHz: float = 0.0,
    resonance_tau_ns: float | None = None,
    harmonic: int = 1,
    line: str = "gaussian",
    extra_chi: Callable[[Array], Array] | None = None,
) -> DipFit:
    """Fit baseline, resonance and χ at resonance; the linewidth too if asked.

    With `resonance_tau_ns` the dip's place is fixed, and χ is reported even if it is not
    significant.
    `harmonic` is 3 for the dip at three times the first τ. `extra_chi(τ)` is a known part of χ.
    """
    from scipy.optimize import least_squares

    pulses = sweep.pulses if pulses is None else pulses
    if pulses is None or not 1 <= pulses <= MAX_PULSES:
        raise InputError(f"pulses: the fit needs the number of π pulses, from 1 to {MAX_PULSES:,}")
    tau, value, error = used_points(sweep)
    size = float(np.abs(value).max()) or 1.0
    value = value / size
    weight = np.ones(len(tau)) if error is None else size / error
    model = _DipModel(tau, pulses, harmonic, line, extra_chi)
    first_ns = max(tau[0], tau[tau > 0][0])
    if resonance_tau_ns is None:
        steps = np.log(tau[-1] / first_ns) * pulses * harmonic * 2
        centres = np.geomspace(first_ns, tau[-1], int(np.clip(steps, 12, 3 * len(tau))))
        centres = centres if len(centres) < 300 else _near_lowest(centres, tau, value)
    else:
        centres = np.array([resonance_tau_ns])
    free = np.array([True, True, True, resonance_tau_ns is None, fit_linewidth])
    lower = np.array([0, -30, -1, first_ns / model.width_ns, 0])[free]
    upper = np.array([np.inf, 30, 1e4, tau[-1] / model.width_ns, 1e4])[free]

    def refined(start: Array) -> tuple[Array, Any]:
        start[4] = 0.1 if fit_linewidth else (linewidth_kHz / model.width_kHz) ** 2

        def residuals(chosen: Array) -> Array:
            start[free] = chosen
            return np.asarray((model.signal(start, tau) - value) * weight)

        solution = least_squares(
            residuals,
            np.clip(start[free], lower, upper),
            bounds=(lower, upper),
            max_nfev=60,
            gtol=1e-13,
        )
        start[free] = solution.x
        return start, solution

    p, solution = min(
        map(refined, _rough_dips(model, tau, value, weight, centres)), key=lambda fit: fit[1].cost
    )
    chi2, freedom = 2 * solution.cost, len(tau) - int(free.sum())
    poor = error is not None and is_improbable(chi2, freedom, 1e-3)
    # Errors are widened by the scatter when it is clearly larger than the error bars say.
    variance = max(chi2 / freedom, 1e-16) if error is None or poor else 1.0
    errors = np.zeros(5)
    normal = solution.jac.T @ solution.jac
    ridge = (1e-14 * np.trace(normal) + 1e-200) * np.eye(len(normal))
    errors[free] = np.sqrt(variance * np.abs(np.diag(np.linalg.inv(normal + ridge))))

    smooth = np.polynomial.Polynomial.fit(tau, value, 2, w=weight)
    gain = (np.sum(((smooth(tau) - value) * weight) ** 2) - chi2) / variance
    # When the scatter sets the error, few points need a wider margin.
    needed = _DETECTION_CHI2 * (1 + 20 / freedom if error is None else 1)
    centre_ns = p[3] * model.width_ns
    seen = np.abs(tau - centre_ns) < 2 * model.width_ns * centre_ns / model.middle_ns
    is_dip = bool(
        gain > needed
        and p[2] > 0
        and first_ns * 1.001 < centre_ns < tau[-1] * 0.999
        and seen.sum() >= 3
    )
    scatter = np.sqrt(variance) / weight if error is None else 1 / weight
    notices = _flags(
        sweep,
        p[2] if is_dip else 0,
        value,
        np.minimum(scatter, _point_noise(value)) if error is None else scatter,
    )
    if poor or (error is None and _residuals_wander(solution.fun)):
        cause = (
            f"χ² per degree of freedom is {short(chi2 / freedom, 3)}"
            if poor
            else "the residuals are not random"
        )
        notices.append(
            Notice(
                "poor_fit",
                f"The line shape fits poorly: {cause}. Check the pulse count and the τ "
                "convention. The errors include this scatter.",
            )
        )
    has_numbers = is_dip or resonance_tau_ns is not None
    linewidth = float(np.sqrt(p[4]) * model.width_kHz)
    widest = float(np.sqrt(p[4] + errors[4]) * model.width_kHz)
    return DipFit(
        status="dip" if is_dip else "no_dip",
        resonance_tau_ns=float(centre_ns) if has_numbers else None,
        resonance_error_ns=float(errors[3] * model.width_ns) if has_numbers else None,
        chi=float(p[2]) if has_numbers else None,
        chi_error=float(errors[2]) if has_numbers else None,
        linewidth_kHz=linewidth if is_dip and fit_linewidth else None,
        linewidth_error_kHz=widest - linewidth if is_dip and fit_linewidth else None,
        reduced_chi2=None if error is None else float(chi2 / freedom),
        warnings=(*notices, *sweep.notices),
        signal=lambda tau_ns: size * (model.signal(p, tau_ns) if has_numbers else smooth(tau_ns)),
        baseline=lambda tau_ns: (
            size * (model.baseline(p, tau_ns) if has_numbers else smooth(tau_ns))
        ),
    )


def _near_lowest(centres_ns: Array, tau: Array, value: Array) -> Array:
    """Of very many trial centres, those where the signal lies farthest below its trend."""
    below = value - np.polynomial.Polynomial.fit(tau, value, 3)(tau)
    return centres_ns[np.argsort(np.interp(centres_ns, tau, below))[:150]]


def _point_noise(value: Array) -> float:
    """The noise of one point, from second differences, which a smooth curve hardly enters."""
    return float(np.median(np.abs(np.diff(value, 2))) / (0.6745 * np.sqrt(6)) + 1e-9)


def _residuals_wander(residuals: Array) -> bool:
    """Whether neighbouring residuals are far more alike than noise would make them."""
    power = residuals @ residuals
    alike = residuals[1:] @ residuals[:-1] > 3.5 / np.sqrt(len(residuals)) * power
    return bool(alike and power > 1e-4 * len(residuals))


def _flags(sweep: Sweep, chi: float, value: Array, noise: Array) -> list[Notice]:
    notices = []
    below = np.convolve(value / noise, np.ones(3) / np.sqrt(3), mode="valid")
    if below.min() < -4.5 or np.min(value / noise) < -5:
        message = (
            "The coherence goes negative, which no Gaussian source can cause. "
            "Suspect a few strongly coupled spins, such as the NV's own nitrogen."
        )
        notices.append(Notice("negative_coherence", message))
    if chi > SATURATED_CHI:
        message = "The dip is saturated (χ > 3), so χ rests on its flanks alone. Use fewer pulses."
        notices.append(Notice("saturated", message))
    if sweep.zero_unknown:
        message = (
            "A single fluorescence trace does not show where the coherence is zero, so χ is only "
            "a lower bound. Measure alternating traces, or give the zero level."
        )
        notices.append(Notice("single_trace", message))
    return notices
