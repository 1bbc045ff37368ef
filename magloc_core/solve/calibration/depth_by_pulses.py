"""One NV's depth, from sweeps of the pulse count with τ on the dip.

    signal(n) = level · exp(−χ(n; depth, linewidth) − rate · n τ / T)

T is a typical T₂, so `rate` is the NV's own decay rate in units of 1/T. Each sweep has its own
level. The priors are uniform in ln(depth) and in the linewidth, and exp(−rate) for the rate.
"""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice, naming
from magloc_core.model.calibration import DepthSetup, Oil
from magloc_core.model.measurements import Q1, Settings, Sweep
from magloc_core.model.sample import SPECIES_LABELS
from magloc_core.model.wording import short
from magloc_core.physics.forward import ForwardModel, Rows
from magloc_core.physics.spins import resonance_ns
from magloc_core.physics.values import Trials
from magloc_core.solve.calibration.depth_result import DepthFit
from magloc_core.solve.calibration.one_nv import one_nv_under, rms_field_nT
from magloc_core.solve.calibration.whose_dip import Assignment, Known, assignment_of
from magloc_core.solve.inference.statistics import TINY, is_improbable

_DEPTH = ("surface", "z_nm")
_WIDTH = ("surface", "linewidth_kHz")
_FEWEST_POINTS = 5  # one more than the parameters
_MOST_POINTS = 400  # each point is computed on the whole grid
#: The grid's points along each axis, and how often it is laid. They trade accuracy against time.
_STEPS = 26
_ZOOMS = 5
_USUAL_T2_NS = 200e3  # T above
#: The first grid's limits. The prior leaves only exp(−10) beyond that rate.
_SHALLOWEST_NM = 0.5
_DEEPEST_NM = 200
_FASTEST_RATE = 10
#: The next grid covers where −2 ln(posterior) is within this of its least value. For a Gaussian
#: that is ±4.5σ.
_REACH_CHI2 = 20.0
_DETECTION_CHI2 = 25.0  # what the fit must gain over a constant signal: 5σ
_POOR_FIT_LEVEL = 1e-3  # the chance that honest errors are taken as too small
_OWN_DECAY = Notice(
    "assumed",
    "At one τ the NV's own decay looks much like the nuclei's. It is taken as exponential, with "
    "a T₂ of the order of 200 µs, and the error allows for that. A sweep of τ tells them apart.",
)
_MARGIN_STEPS = 2  # the next grid reaches about so many steps beyond the likely region
_AT_DEEPEST_NM = 1  # a last grid that ends this near to `_DEEPEST_NM` has not left that limit
_LEAST_VARIANCE = 1e-16  # keeps χ²/variance finite for noiseless data
_KHZ_PER_GHZ = 1e6
_WIDEST_SHARE = 0.25  # the widest line, as a share of the lowest 1/(2τ); chosen by trial


def _spacing_of(sweep: Sweep, setup: DepthSetup) -> tuple[float, Assignment]:
    """The sweep's τ in ns, as stated or from the known field, and which line lies there."""
    assert sweep.pulse_counts is not None
    known = Known.of(sweep, setup)
    if tau_ns := float(sweep.tau_ns[0]):
        assignment = assignment_of(tau_ns, int(np.median(sweep.pulse_counts)) or 1, known, setup)
        return assignment.as_tau_ns(tau_ns), assignment
    if known.field_mT is None:
        cause = "it sweeps the number of pulses, but does not say at which τ"
        raise InputError(
            f"{cause}: give --tau-ns or --field-mT",
            in_window=f"{cause}: give the known field in the Calibrate panel",
        )
    tau_ns = setup.harmonic * resonance_ns(setup.species, known.field_mT)
    return tau_ns, Assignment(
        notices=(Notice("assumed", f"τ is taken as the dip's, {tau_ns:.1f} ns."),)
    )


def _why_no_decay(sweep: Sweep, tau_ns: float, setup: DepthSetup) -> Notice:
    """The warning for a sweep at `tau_ns` in which more pulses show no nuclei.

    In an unknown field, it names the field that would put the dip at that τ. In a known field, it
    names the dip's place τ₀. The sweep lies off the dip if |τ/τ₀ − 1| > 1/n, for its largest pulse
    count n. Otherwise the NV may be too deep.
    """
    label = SPECIES_LABELS[setup.species]
    field_mT = Known.of(sweep, setup).field_mT
    fact = f"More pulses at τ = {tau_ns:.0f} ns take no coherence beyond the NV's own decay."
    if field_mT is None:
        needed_mT = setup.harmonic * resonance_ns(setup.species, 1.0) / tau_ns
        why = f"That τ lies on the {label} dip only at {short(needed_mT, 3)} mT. Check the field."
    else:
        dip_ns = setup.harmonic * resonance_ns(setup.species, field_mT)
        why = f"At {short(field_mT)} mT the {label} dip is at {dip_ns:.0f} ns"
        is_off = abs(tau_ns / dip_ns - 1) > 1 / np.max(sweep.pulse_counts)  # type: ignore[arg-type]
        why += ", so this sweep lies off it." if is_off else ". The NV may be too deep to show it."
    return Notice("off_resonance", f"{fact} {why}")


@dataclasses.dataclass(frozen=True, eq=False)
class _Points:
    counts: Array
    value: Array
    weight: Array  # 1/σ

    @classmethod
    def of(cls, sweep: Sweep) -> "_Points":
        assert sweep.pulse_counts is not None
        if not _FEWEST_POINTS <= (used := sweep.used).sum() <= _MOST_POINTS:
            raise InputError(f"needs {_FEWEST_POINTS} to {_MOST_POINTS:,} pulse counts")
        error = np.abs(sweep.value).max() + 1e-100 if sweep.error is None else sweep.error[used]
        return cls(sweep.pulse_counts[used], sweep.value[used], np.ones(used.sum()) / error)

    def fitted(self, shapes: Array) -> Array:
        """Each shape m, (..., points), times its best level Σ (m y / σ²) / Σ (m / σ)²."""
        weighted = shapes * self.weight**2
        levels = weighted @ self.value / (np.sum(weighted * shapes, axis=-1) + TINY)
        return np.asarray(levels[..., None] * shapes)

    def chi2(self, shapes: Array) -> Array:
        return np.sum(((self.fitted(shapes) - self.value) * self.weight) ** 2, axis=-1)


@dataclasses.dataclass(frozen=True, eq=False)
class _Grid:
    """The posterior on the last grid. Each array has one entry for each of the grid's points."""

    trials: Trials  # the depths and the linewidths
    shapes: list[Array]  # for each sweep the signal at a level of 1, (grid points, pulse counts)
    chi2: Array
    cost: Array  # −2 ln(posterior) = χ²/variance + 2 rate, apart from a constant
    variance: float  # 1, or χ² per degree of freedom if the scatter sets the errors
    is_poor: bool
    reaches_deepest: bool  # so the data give only a lower bound on the depth


def _zoomed_grid(
    models: list[ForwardModel],
    points: list[_Points],
    spacings_ns: list[float],
    widest_kHz: float,
    freedom: int,
    has_errors: bool,
) -> _Grid:
    """Lays a grid over ln(depth), linewidth and rate, and shrinks it around the likely region.

    At each grid point the signal is the one in the module's docstring, with χ = 0 for no pulses.
    Each sweep takes its best level, and the sweeps' χ² add. With the rate's prior exp(−rate),

        cost = −2 ln(posterior) = χ²/variance + 2 rate

    The variance is 1, or the least χ² / `freedom` if the data have no errors or fail the χ² test.
    The next grid is the box around the points within `_REACH_CHI2` of the least cost, with a
    margin, and within the last grid. The last of `_ZOOMS` grids is returned.
    """
    low = np.array([np.log(_SHALLOWEST_NM), 0, 0])
    high = np.array([np.log(_DEEPEST_NM), widest_kHz, _FASTEST_RATE])
    for _ in range(_ZOOMS):
        grid = np.reshape(np.meshgrid(*np.linspace(low, high, _STEPS).T, indexing="ij"), (3, -1))
        log_depths, widths_kHz, rates = grid
        trials: Trials = {_DEPTH: np.exp(log_depths), _WIDTH: widths_kHz}
        # The rate runs fastest and does not enter χ, so χ is computed once for all rates.
        distinct = {path: values[::_STEPS] for path, values in trials.items()}
        shapes = [
            np.exp(-model.attenuations(distinct).repeat(_STEPS, axis=0) * (own.counts > 0))
            * np.exp(-np.outer(rates, own.counts * tau_ns / _USUAL_T2_NS))
            for model, own, tau_ns in zip(models, points, spacings_ns, strict=True)
        ]
        chi2 = np.sum([own.chi2(each) for own, each in zip(points, shapes, strict=True)], axis=0)
        is_poor = has_errors and is_improbable(chi2.min(), freedom, _POOR_FIT_LEVEL)
        variance = max(chi2.min() / freedom, _LEAST_VARIANCE) if is_poor or not has_errors else 1.0
        cost = chi2 / variance + 2 * rates
        near = grid[:, cost < cost.min() + _REACH_CHI2]
        margin = _MARGIN_STEPS * (high - low) / _STEPS
        low = np.maximum(near.min(axis=1) - margin, low)
        high = np.minimum(near.max(axis=1) + margin, high)
    highest_log_depth, _, _ = high
    reaches_deepest = bool(highest_log_depth > np.log(_DEEPEST_NM - _AT_DEEPEST_NM))
    return _Grid(trials, shapes, chi2, cost, variance, is_poor, reaches_deepest)


def depth_of_pulse_sweeps(sweeps: Sequence[Sweep], oil: Oil, setup: DepthSetup) -> DepthFit:
    """The means and standard deviations of the depth d, the linewidth and B_rms, with the weights
    exp(−cost/2) on the `_zoomed_grid`.

    The status is "wrong_line" if a sweep's τ belongs to another line. It is "no_dip" if the fit
    gains less than `_DETECTION_CHI2` × variance over a constant signal, or if the grid still
    reaches the greatest depth. The degrees of freedom are the points, less a level for each sweep,
    less two for the depth and the linewidth. The rate, which has a prior, is not counted.

    The density's error δρ adds d δρ/(kρ) to the depth's, in quadrature. For a layer of the
    thickness h, χ goes as ρ (d⁻³ − (d + h)⁻³). So the data fix ρ/d^k, with

        k = −∂ ln χ / ∂ ln d = 3 (1 − x⁴) / (1 − x³)        x = d / (d + h)

    That is 3 for a thick layer and 4 for a thin one. Each sweep's curve joins the best grid point's
    values by straight lines.
    """
    spacings_ns = []
    points = []
    notices = []
    for sweep in sweeps:
        with naming(sweep.origin):
            tau_ns, assignment = _spacing_of(sweep, setup)
            points.append(_Points.of(sweep))
        spacings_ns.append(tau_ns)
        notices += [*assignment.notices, *sweep.notices]
        if not assignment.is_species:
            return DepthFit("wrong_line", tuple(notices))
        setup = dataclasses.replace(setup, harmonic=assignment.harmonic or setup.harmonic)
    experiment = one_nv_under(oil, setup, spacings_ns, 0.0)
    widest_kHz = _WIDEST_SHARE * _KHZ_PER_GHZ / (2 * max(spacings_ns))
    # Each sweep has a field of its own. A count of 0 is computed as 1, and the grid drops its χ.
    models = [
        ForwardModel(
            experiment,
            Rows.of_coherences(Settings.of(number, Q1, np.maximum(own.counts, 1), tau_ns)),
            {_DEPTH: None, _WIDTH: (0, widest_kHz)},
        )
        for number, (own, tau_ns) in enumerate(zip(points, spacings_ns, strict=True), 1)
    ]
    freedom = sum(len(own.value) - 1 for own in points) - 2
    has_errors = all(sweep.error is not None for sweep in sweeps)
    grid = _zoomed_grid(models, points, spacings_ns, widest_kHz, freedom, has_errors)
    flat_chi2 = sum(own.chi2(np.ones(len(own.value))) for own in points)
    if flat_chi2 - grid.chi2.min() < _DETECTION_CHI2 * grid.variance or grid.reaches_deepest:
        # The assignment's warnings speak of a dip at τ, and there is none.
        of_files = (notice for sweep in sweeps for notice in sweep.notices)
        return DepthFit("no_dip", (_why_no_decay(sweeps[0], spacings_ns[0], setup), *of_files))
    if grid.is_poor:
        cause = f"The decay fits poorly: χ² per degree of freedom is {short(grid.variance, 3)}."
        notices.append(Notice("poor_fit", f"{cause} Check the zero level and the line shape."))
    weights = np.exp(-(grid.cost - grid.cost.min()) / 2)
    rms_nT = rms_field_nT(models[0], models[0].stated.trying(grid.trials))
    samples = np.array([grid.trials[_DEPTH], grid.trials[_WIDTH], rms_nT])
    means = np.average(samples, axis=1, weights=weights)
    errors = np.average((samples - means[:, None]) ** 2, axis=1, weights=weights) ** 0.5
    depth, width, rms = means.tolist()
    depth_error, width_error, rms_error = errors.tolist()
    x = depth / (depth + (setup.thickness_nm or np.inf))
    k = 3 * (1 - x**4) / (1 - x**3)
    of_density = depth * oil.density_err_per_nm3 / oil.density_per_nm3 / k
    curves: dict[Sweep, Any] = {}
    for sweep, own, shape in zip(sweeps, points, grid.shapes, strict=True):
        order = np.argsort(own.counts)
        best = own.fitted(shape[grid.chi2.argmin()])
        curves[sweep] = partial(np.interp, xp=own.counts[order], fp=best[order])
    return DepthFit(
        "depth",
        (*notices, _OWN_DECAY),
        depth_nm=depth,
        depth_error_nm=float(np.hypot(depth_error, of_density)),
        linewidth_kHz=width,
        linewidth_error_kHz=width_error,
        b_rms_nT=rms,
        b_rms_error_nT=rms_error,
        field_mT=experiment.fields[0].strength_mT,
        reduced_chi2=float(grid.chi2.min() / freedom) if has_errors else None,
        curves=curves,
    )
