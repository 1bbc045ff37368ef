"""One NV's depth, from sweeps of the pulse count with τ on the dip."""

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
from magloc_core.solve.calibration.whose_dip import Known, Owner, owner_of
from magloc_core.solve.inference.statistics import is_improbable

_DEPTH, _WIDTH = ("surface", "z_nm"), ("surface", "linewidth_kHz")
_FEWEST_POINTS, _MOST_POINTS, _STEPS, _ZOOMS = 5, 400, 26, 5
_USUAL_T2_NS = 200e3  # the prior of the NV's own decay rate is exponential, with one over it
_DETECTION_CHI2, _REACH_CHI2 = 25.0, 20.0
_OWN_DECAY = Notice(
    "assumed",
    "At one τ the NV's own decay looks much like the nuclei's. It is taken as exponential, with "
    "a T₂ of the order of 200 µs, and the error allows for that. A sweep of τ tells them apart.",
)


def _spacing_of(sweep: Sweep, setup: DepthSetup) -> tuple[float, Owner]:
    known = Known.of(sweep, setup)
    if tau_ns := float(sweep.tau_ns[0]):
        owner = owner_of(tau_ns, int(np.median(sweep.pulse_counts)) or 1, known, setup)  # type: ignore[arg-type]
        return owner.as_tau_ns(tau_ns), owner
    if known.field_mT is None:
        cause = "it sweeps the number of pulses, but does not say at which τ"
        raise InputError(
            f"{cause}: give --tau-ns or --field-mT",
            in_window=f"{cause}: give the known field in the Calibrate panel",
        )
    tau_ns = setup.harmonic * resonance_ns(setup.species, known.field_mT)
    return tau_ns, Owner(notices=(Notice("assumed", f"τ is taken as the dip's, {tau_ns:.1f} ns."),))


def _why_no_decay(sweep: Sweep, tau_ns: float, setup: DepthSetup) -> Notice:
    label, field_mT = SPECIES_LABELS[setup.species], Known.of(sweep, setup).field_mT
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
    weight: Array

    @classmethod
    def of(cls, sweep: Sweep) -> "_Points":
        assert sweep.pulse_counts is not None
        if not _FEWEST_POINTS <= (used := sweep.used).sum() <= _MOST_POINTS:
            raise InputError(f"needs {_FEWEST_POINTS} to {_MOST_POINTS:,} pulse counts")
        error = np.abs(sweep.value).max() + 1e-100 if sweep.error is None else sweep.error[used]
        return cls(sweep.pulse_counts[used], sweep.value[used], np.ones(used.sum()) / error)

    def fitted(self, shapes: Array) -> Array:
        """Each shape at its best level."""
        weighted = shapes * self.weight**2
        levels = weighted @ self.value / (np.sum(weighted * shapes, axis=-1) + 1e-300)
        return np.asarray(levels[..., None] * shapes)

    def chi2(self, shapes: Array) -> Array:
        return np.sum(((self.fitted(shapes) - self.value) * self.weight) ** 2, axis=-1)


def depth_of_pulse_sweeps(sweeps: Sequence[Sweep], oil: Oil, setup: DepthSetup) -> DepthFit:
    """The posterior on a grid of depths, linewidths and decay rates, which closes in on it."""
    spacings_ns, points, notices = [], [], []
    for sweep in sweeps:
        with naming(sweep.origin):
            tau_ns, owner = _spacing_of(sweep, setup)
            points.append(_Points.of(sweep))
        spacings_ns.append(tau_ns)
        notices += [*owner.notices, *sweep.notices]
        if not owner.is_species:
            return DepthFit("wrong_line", tuple(notices))
        setup = dataclasses.replace(setup, harmonic=owner.harmonic or setup.harmonic)
    experiment = one_nv_under(oil, setup, spacings_ns, 0.0)
    widest_kHz = 0.5e6 / max(spacings_ns) / 4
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
    low, high = np.array([np.log(0.5), 0, 0]), np.array([np.log(200), widest_kHz, 10])
    for _ in range(_ZOOMS):
        grid = np.reshape(np.meshgrid(*np.linspace(low, high, _STEPS).T, indexing="ij"), (3, -1))
        trials: Trials = {_DEPTH: np.exp(grid[0]), _WIDTH: grid[1]}
        distinct = {path: values[::_STEPS] for path, values in trials.items()}
        shapes = [
            np.exp(-model.attenuations(distinct).repeat(_STEPS, axis=0) * (own.counts > 0))
            * np.exp(-np.outer(grid[2], own.counts * tau_ns / _USUAL_T2_NS))
            for model, own, tau_ns in zip(models, points, spacings_ns, strict=True)
        ]
        chi2 = np.sum([own.chi2(each) for own, each in zip(points, shapes, strict=True)], axis=0)
        is_poor = has_errors and is_improbable(chi2.min(), freedom, 1e-3)
        variance = max(chi2.min() / freedom, 1e-16) if is_poor or not has_errors else 1.0
        cost = chi2 / variance + 2 * grid[2]
        near = grid[:, cost < cost.min() + _REACH_CHI2]
        step = 2 * (high - low) / _STEPS
        low, high = (
            np.maximum(near.min(axis=1) - step, low),
            np.minimum(near.max(axis=1) + step, high),
        )
    flat_chi2 = sum(own.chi2(np.ones(len(own.value))) for own in points)
    if flat_chi2 - chi2.min() < _DETECTION_CHI2 * variance or high[0] > np.log(199):
        # The owner's warnings speak of a dip at τ, and there is none.
        of_files = (notice for sweep in sweeps for notice in sweep.notices)
        return DepthFit("no_dip", (_why_no_decay(sweeps[0], spacings_ns[0], setup), *of_files))
    if is_poor:
        cause = f"The decay fits poorly: χ² per degree of freedom is {short(variance, 3)}."
        notices.append(Notice("poor_fit", f"{cause} Check the zero level and the line shape."))
    weights = np.exp(-(cost - cost.min()) / 2)
    rms_nT = rms_field_nT(models[0], models[0].stated.trying(trials))
    samples = np.array([trials[_DEPTH], trials[_WIDTH], rms_nT])
    means = np.average(samples, axis=1, weights=weights)
    errors = np.average((samples - means[:, None]) ** 2, axis=1, weights=weights) ** 0.5
    errors[0] = np.hypot(errors[0], means[0] * oil.density_err_per_nm3 / oil.density_per_nm3 / 3)
    curves: dict[Sweep, Any] = {}
    for sweep, own, shape in zip(sweeps, points, shapes, strict=True):
        order = np.argsort(own.counts)
        best = own.fitted(shape[chi2.argmin()])
        curves[sweep] = partial(np.interp, xp=own.counts[order], fp=best[order])
    return DepthFit(
        "depth",
        (*notices, _OWN_DECAY),
        depth_nm=float(means[0]),
        depth_error_nm=float(errors[0]),
        linewidth_kHz=float(means[1]),
        linewidth_error_kHz=float(errors[1]),
        b_rms_nT=float(means[2]),
        b_rms_error_nT=float(errors[2]),
        field_mT=experiment.fields[0].strength_mT,
        reduced_chi2=float(chi2.min() / freedom) if has_errors else None,
        curves=curves,
    )
