"""One NV's depth, from the dip that the nuclei above it leave in τ sweeps.

For a thick layer of density ρ at the distance d, the dip's χ is proportional to B_rms² ∝ ρ/d³ (Pham
et al., PRB 93, 045425). The sweeps' points are fitted with the same forward model as any other
data. The parameters are the depth, the linewidth, each field's strength, and the density if it has
an error.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice, Progress, naming, no_progress
from magloc_core.model.calibration import DepthSetup, Oil
from magloc_core.model.experiment import SURFACE_HEIGHT, Experiment
from magloc_core.model.measurements import Sweep
from magloc_core.model.sample import PROTONS_PER_NM3
from magloc_core.model.schema import replaced
from magloc_core.model.wording import short
from magloc_core.physics.forward import ForwardModel, Rows, baselines
from magloc_core.physics.spins import resonance_ns
from magloc_core.solve.calibration.depth_by_pulses import depth_of_pulse_sweeps
from magloc_core.solve.calibration.depth_result import DepthFit
from magloc_core.solve.calibration.one_nv import one_nv_under, rms_field_nT
from magloc_core.solve.calibration.pair import calibration_problem
from magloc_core.solve.calibration.whose_dip import Assignment, Known, assignment_of, is_at
from magloc_core.solve.inference.minima import Minima
from magloc_core.solve.inference.polish import polish
from magloc_core.solve.inference.posterior import Posterior, sample_posterior
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.inference.statistics import is_improbable, weighted_covariance
from magloc_core.solve.sweeps.curve import used_points
from magloc_core.solve.sweeps.dip import Dip, DipFit, HarmonicAssumed, chi_of_dips, fit_dip
from magloc_core.solve.sweeps.joint import neighbours_of, points_of, require_zero_level

_SAME_FIELD = 0.02  # dips this close in τ are taken to share a field
_MOST_SWEEPS = 50
_ALIGNED_DEG = 10.0  # within which two lines cannot tell a tilt from a warm sample
_LINEWIDTH = "surface.linewidth_kHz"
_POOR_FIT_LEVEL = 1e-3  # the chance that honest errors are taken as too small
_HIGHEST_COHERENCE = 1.3  # 1, with room for noise
#: The depth is sought within this factor of its first estimate. For a thick layer that is a
#: factor of 27 in χ.
_DEPTH_FACTOR = 3
_TABLE_DEPTHS_NM = np.geomspace(0.1, 3000, 400)  # for the first estimate, in steps of 2.6%
_KHZ_PER_GHZ = 1e6
#: The widest line allowed, and how far a field may move the dip. See `_experiment`. All five were
#: chosen by trial.
_WIDEST_IN_WIDTHS = 3
_WIDEST_IN_ERRORS = 8
_SHIFT_IN_LOBES = 0.5
_SHIFT_IN_WIDTHS = 0.3
_MOST_SHIFT = 0.2
_LEAST_TAU_NS = 1e-9  # a plot may ask for τ = 0, which is no pulse sequence


def fit_depth(
    sweeps: Sweep | Sequence[Sweep],
    pulses: int | Sequence[int] | None = None,
    density_per_nm3: float = PROTONS_PER_NM3,
    density_err_per_nm3: float = 0.0,
    **setup: Any,
) -> DepthFit:
    """From one or more sweeps of one NV. `setup` takes the keys of an experiment's [depth]:
    cut, field_angle_deg, thickness_nm, species, line, harmonic, pulse_length_ns, field_mT,
    odmr_MHz and nitrogen.

    Args:
        sweeps: One `Sweep`, or several of the same NV.
        pulses: The number of π pulses, if the file does not say.
        density_per_nm3: Of the nuclei on the surface, in nm⁻³.
        density_err_per_nm3: Its standard error, in nm⁻³.
        setup: Any keys of an experiment's [depth], such as `field_mT`.

    Example:
        print(ml.fit_depth(ml.read_sweep("tutorial/depth-64.csv"), 64, 60))
    """
    sweeps = [sweeps] if isinstance(sweeps, Sweep) else list(sweeps)
    if pulses is not None:
        counts = np.ravel(pulses).tolist()
        if len(counts) not in (1, len(sweeps)):
            raise InputError(f"pulses: give one count, or one for each of the {len(sweeps)} sweeps")
        sweeps = [s.with_pulses(n) for s, n in zip(sweeps, cycle(counts))]
    return depth_of(sweeps, Oil(density_per_nm3, density_err_per_nm3), DepthSetup.from_dict(setup))


def with_facts_of(experiment: Experiment, sweep: Sweep) -> Sweep:
    """With its qubit's isotope and its field's strength, where the sweep states none."""
    is_named = sweep.field is not None and sweep.field <= len(experiment.fields)
    field_mT = experiment.fields[(sweep.field or 1) - 1].strength_mT if is_named else None
    nitrogen = experiment.qubits[1 if sweep.coherence == "q2" else 0].nitrogen
    return dataclasses.replace(
        sweep, field_mT=sweep.field_mT or field_mT, nitrogen=sweep.nitrogen or nitrogen
    )


def depth_in(
    experiment: Experiment, sweeps: Sequence[Sweep], progress: Progress = no_progress
) -> DepthFit:
    """With the experiment's [depth] and [oil], and what else it knows."""
    told = {sweep: with_facts_of(experiment, sweep) for sweep in sweeps}
    found = depth_of(list(told.values()), experiment.oil, experiment.depth, progress)
    curves = {sweep: found.curves[own] for sweep, own in told.items() if own in found.curves}
    return dataclasses.replace(found, curves=curves)


@np.errstate(all="ignore")
def depth_of(
    sweeps: Sequence[Sweep], oil: Oil, setup: DepthSetup, progress: Progress = no_progress
) -> DepthFit:
    """The depth from τ sweeps, or from sweeps of the pulse count if there are only those."""
    if not 1 <= len(sweeps) <= _MOST_SWEEPS:
        raise InputError(f"a depth needs 1 to {_MOST_SWEEPS} sweeps, not {len(sweeps)}")
    if of_other_kinds := tuple(filter(None, (sweep.other_kind for sweep in sweeps))):
        return DepthFit("no_dip", of_other_kinds)
    for sweep in sweeps:
        with naming(sweep.origin or "the sweep"):
            require_zero_level(sweep, strictly=True)
            if np.quantile(sweep.value, 0.9) < 0:
                raise InputError("it is negative, and so no coherence. Give its zero level")
    known = Known.of(sweeps[0], setup)
    notices: list[Notice] = []
    of_tau = [sweep for sweep in sweeps if sweep.pulse_counts is None]
    if 0 < len(of_tau) < len(sweeps):
        text = "A sweep of the pulse count is left out beside τ sweeps, which tell more."
        notices.append(Notice("ignored_rows", text))
    if of_tau:
        found = _of_tau_sweeps(of_tau, oil, setup, progress)
    else:
        found = depth_of_pulse_sweeps(sweeps, oil, setup)
    if found.status != "wrong_line":
        notices += _assumption_notices(sweeps, setup)
    return dataclasses.replace(
        found,
        warnings=tuple(dict.fromkeys([*found.warnings, *notices])),
        simulated=any(sweep.simulated for sweep in sweeps),
        known_field_mT=known.field_mT,
        tilt_deg=known.tilt_deg,
    )


def _assumption_notices(sweeps: Sequence[Sweep], setup: DepthSetup) -> Iterator[Notice]:
    for sweep in (s for s in sweeps if s.may_have_offset and s.value.max() <= _HIGHEST_COHERENCE):
        fact = (
            f"The signal runs from {short(sweep.value.min(), 3)} to {short(sweep.value.max(), 3)}, "
            "and the depth takes 0 as no coherence. For a population, counts or one phase alone,"
        )
        yield Notice(
            "assumed",
            f"{fact} give --zero-level or --signal population. Else --signal coherence says so.",
            f"{fact} type the zero level under Edit ▸ Describe the sweeps.",
        ).at(sweep.origin)
    tilt_deg = Known.of(sweeps[0], setup).tilt_deg
    if tilt_deg is not None and abs(tilt_deg - abs(setup.field_angle_deg)) > _ALIGNED_DEG:
        fact = (
            f"The lines put the field {tilt_deg:.0f}° from the axis, but not in which direction. "
            f"The depth takes {setup.field_angle_deg:g}°:"
        )
        flags = f"{fact} give --field-angle-deg.", f"{fact} set the field angle."
        yield Notice("assumed", *flags)


@dataclass(frozen=True, eq=False)
class _AssignedSweep:
    """One sweep, with its axis as τ, and the dip that counts as the fit's own."""

    sweep: Sweep
    fit: DipFit
    assignment: Assignment


def _assigned(sweep: Sweep, setup: DepthSetup) -> _AssignedSweep:
    """Fits the dips and assigns the main one, and fits again if that changes axis or harmonic."""
    fit = fit_dip(sweep, fit_linewidth=True, line=setup.line, harmonic=setup.harmonic)
    known = Known.of(sweep, setup)
    sweep = sweep.with_pulses(sweep.pulses or 1)
    if fit.resonance_tau_ns is None:
        return _AssignedSweep(sweep, fit, Assignment())
    if known.field_mT is not None:
        expected_ns = setup.harmonic * resonance_ns(setup.species, known.field_mT)
        fit = fit.about(next((d for d in fit.dips if is_at(d.resonance_tau_ns, expected_ns)), None))
    assignment = assignment_of(fit.resonance_tau_ns or 0, sweep.pulses or 1, known, setup)
    if assignment.tau_factor != 1 or assignment.tau_shift_ns or assignment.harmonic:
        sweep = dataclasses.replace(sweep, tau_ns=assignment.as_tau_ns(sweep.tau_ns))
        harmonic = assignment.harmonic or setup.harmonic
        fit = fit_dip(sweep, fit_linewidth=True, line=setup.line, harmonic=harmonic)
    return _AssignedSweep(sweep, fit, assignment)


def _of_tau_sweeps(
    sweeps: Sequence[Sweep], oil: Oil, setup: DepthSetup, progress: Progress
) -> DepthFit:
    assigned = {}
    for index, sweep in enumerate(sweeps):
        progress(0.5 * index / len(sweeps))
        with naming(sweep.origin or f"sweep {index + 1}"):
            assigned[sweep] = _assigned(sweep, setup)
    notices = [
        notice.at(sweep.origin) if len(sweeps) > 1 else notice
        for sweep, each in assigned.items()
        for notice in each.assignment.notices
    ]
    own = {sweep: each for sweep, each in assigned.items() if each.assignment.is_species}
    if len(own) < len(assigned) and not any(each.fit.dips for each in own.values()):
        return DepthFit("wrong_line", (*notices, *(n for s in sweeps for n in s.notices)))
    harmonics = {
        each.assignment.harmonic or setup.harmonic for each in own.values() if each.fit.dips
    }
    if len(harmonics) > 1:
        raise InputError("these sweeps show different harmonics. Fit each kind by itself")
    setup = dataclasses.replace(setup, harmonic=max(harmonics, default=setup.harmonic))
    found = _of_dips({each.sweep: each.fit for each in own.values()}, oil, setup, progress)
    curves = {
        sweep: partial(_on_own_axis, found.curves[each.sweep], each.assignment)
        for sweep, each in own.items()
        if each.sweep in found.curves
    }
    return dataclasses.replace(found, warnings=(*notices, *found.warnings), curves=curves)


def _on_own_axis(curve: Callable[[Array], Array], assignment: Assignment, axis_ns: Array) -> Array:
    return curve(assignment.as_tau_ns(axis_ns))


def _of_dips(
    dips: Mapping[Sweep, DipFit], oil: Oil, setup: DepthSetup, progress: Progress
) -> DepthFit:
    """The joint fit of all points, and the posterior's means and standard deviations.

    If χ² is improbably large, the points' errors are first multiplied by √(χ²/ν), the Birge ratio,
    for ν degrees of freedom.
    """
    resonances_ns, fields, notices = _grouped(dips)
    notices = [notice for notice in notices if not isinstance(notice, HarmonicAssumed)]
    seen = {dip.dips[0].harmonic for dip in dips.values() if dip.dips} - {setup.harmonic}
    if seen:
        message = (
            f"The dip is as narrow as harmonic {min(seen)} would be, but this depth takes it as "
            f"harmonic {setup.harmonic}. Check the pulse count, or choose that harmonic."
        )
        notices.append(Notice("assumed", message))
    if not fields:
        told = (n for sweep, dip in dips.items() for n in _peak_notices(sweep) or dip.warnings)
        return DepthFit("no_dip", tuple(told))
    placed = {
        s: dataclasses.replace(s, field=k + 1, coherence="q1", shift_deg=0.0, detuned_qubit=0)
        for s, k in fields.items()
    }
    experiment = _experiment(oil, setup, resonances_ns, {placed[s]: dips[s] for s in placed})
    others = {s: neighbours_of(s, dips[s], dips[s].main) for s in placed}
    if any(others.values()):
        place = f"The depth is that of the dip at {resonances_ns[0]:.0f} ns."
        notices.append(Notice("other_dips", f"{place} The others are fitted, and taken off."))
    data = points_of(
        experiment, list(placed.values()), [dips[sweep] for sweep in placed], list(others.values())
    )
    problem = calibration_problem(experiment, data)
    start = problem.table.stated(experiment)[None]
    theta, (chi2,) = polish(problem, start, progress=progress)
    reduced_chi2 = float(chi2 / max(problem.degrees_of_freedom, 1))
    if is_improbable(chi2, problem.degrees_of_freedom, _POOR_FIT_LEVEL):
        message = (
            f"The line fits poorly: χ² per degree of freedom is {short(reduced_chi2, 3)}. "
            "Check the pulse counts, the zero level, the line shape, and that all is of one NV. "
            "The errors include this scatter."
        )
        notices.append(Notice("poor_fit", message))
        problem = calibration_problem(
            experiment, dataclasses.replace(data, error=data.error * reduced_chi2**0.5)
        )
    posterior = sample_posterior(problem, Minima(theta, problem.chi2(theta), 1.0), progress)
    (depth, width, rms), (depth_error, width_error, rms_error) = _moments(problem, posterior)
    fitted = problem.experiment_at(theta[0])
    has_errors = all(sweep.error is not None for sweep in placed)
    return DepthFit(
        status="depth",
        warnings=tuple(notices),
        depth_nm=depth,
        depth_error_nm=depth_error,
        linewidth_kHz=width,
        linewidth_error_kHz=width_error,
        b_rms_nT=rms,
        b_rms_error_nT=rms_error,
        field_mT=fitted.fields[0].strength_mT,
        reduced_chi2=reduced_chi2 if has_errors else None,
        curves={
            sweep: _curve(fitted, own, dips[sweep], others[sweep]) for sweep, own in placed.items()
        },
    )


def _peak_notices(sweep: Sweep) -> list[Notice]:
    """For a sweep that shows a dip when it is turned over."""
    top = sweep.value.max() + np.ptp(sweep.value)
    if not fit_dip(dataclasses.replace(sweep, value=top - sweep.value), fit_linewidth=True).dips:
        return []
    fact = "It has a peak, where a coherence has a dip. Give its level of zero coherence"
    flags = f"{fact} with --zero-level.", f"{fact} under Edit ▸ Describe the sweeps."
    turned = (notice for notice in sweep.notices if notice.code == "assumed")
    return [Notice("no_dip", *flags).at(sweep.origin), *turned]


def _grouped(dips: Mapping[Sweep, DipFit]) -> tuple[list[float], dict[Sweep, int], list[Notice]]:
    """The distinct resonances, and which of them each sweep has. One that shows no dip of its own
    still counts if it covers another's, unless it is no decoupling signal at all."""
    resonances_ns: list[float] = []
    fields = {}
    notices = []
    for sweep, dip in sorted(dips.items(), key=lambda item: item[1].status != "dip"):
        if not dip.is_fitted:
            notices += [notice.at(sweep.origin) for notice in dip.warnings]
            notices.append(Notice("no_dip", f"{sweep.origin} is left out."))
            continue
        own_ns = dip.resonance_tau_ns
        matches = [
            index
            for index, tau_ns in enumerate(resonances_ns)
            if (
                abs(own_ns / tau_ns - 1) < _SAME_FIELD
                if own_ns
                else sweep.tau_ns.min() < tau_ns < sweep.tau_ns.max()
            )
        ]
        if matches or own_ns:
            fields[sweep] = matches[0] if matches else len(resonances_ns)
            resonances_ns += [own_ns] if own_ns and not matches else []
            notices += [n for n in dip.warnings if n.code != "poor_fit"]
        else:
            notices.append(Notice("no_dip", f"{sweep.origin} shows no dip, and is left out."))
    if len(resonances_ns) > 1:
        places = ", ".join(f"{tau_ns:.0f}" for tau_ns in resonances_ns)
        notices.append(
            Notice(
                "several_fields",
                f"The dips lie at {places} ns, so each is given a field of its own.",
            )
        )
    return resonances_ns, fields, list(dict.fromkeys(notices))


def _experiment(
    oil: Oil, setup: DepthSetup, resonances_ns: list[float], dips: Mapping[Sweep, DipFit]
) -> Experiment:
    """The experiment to fit, with priors around what the deepest dip suggests.

    The first estimate d of the depth inverts χ(depth) at that dip's centre τ, by interpolation. Let
    Δ ± δΔ be the dip's linewidth. For harmonic h and n pulses, f = h/(2τ) is the line's frequency
    and 1/(h n) is the filter's relative width. The uniform priors are meant to be wide enough that
    the data alone decide:

        depth:       d / _DEPTH_FACTOR to d × _DEPTH_FACTOR
        linewidth:   0 to _WIDEST_IN_WIDTHS Δ + _WIDEST_IN_ERRORS δΔ + f/(h n)
        each field:  its strength × (1 ± shift), where
        shift = min(_SHIFT_IN_LOBES/(h n) + _SHIFT_IN_WIDTHS Δ/f, _MOST_SHIFT)

    The density has a Gaussian prior with the oil's error, or is exact if that is 0.
    """
    sweep, dip = max(dips.items(), key=lambda item: item[1].chi or 0)
    width_kHz = dip.linewidth_kHz or 0.0
    experiment = one_nv_under(oil, setup, resonances_ns, width_kHz)
    strengths_mT = [field.strength_mT for field in experiment.fields]
    path = ("surface", "z_nm")
    model = ForwardModel(
        experiment, Rows.of_coherences(sweep.settings(dip.resonance_tau_ns or 0)), {path: None}
    )
    # χ falls with the depth, and np.interp needs a rising table, so both are negated.
    (table_chi,) = model.attenuations({path: _TABLE_DEPTHS_NM}).T
    depth_nm = float(np.interp(-(dip.chi or 0), -table_chi, _TABLE_DEPTHS_NM))
    experiment = replaced(experiment, path, depth_nm)
    lobe = 1 / (setup.harmonic * (sweep.pulses or 1))  # the filter's relative width
    frequency_kHz = _KHZ_PER_GHZ * setup.harmonic / (2 * (dip.resonance_tau_ns or 1))
    widest_kHz = (
        _WIDEST_IN_WIDTHS * width_kHz
        + _WIDEST_IN_ERRORS * (dip.linewidth_error_kHz or 0)
        + lobe * frequency_kHz
    )
    shift = min(_SHIFT_IN_LOBES * lobe + _SHIFT_IN_WIDTHS * width_kHz / frequency_kHz, _MOST_SHIFT)
    for key, given in {
        SURFACE_HEIGHT: [depth_nm / _DEPTH_FACTOR, _DEPTH_FACTOR * depth_nm],
        _LINEWIDTH: [0, widest_kHz],
        "surface.density_per_nm3": oil.density_err_per_nm3,
        **{
            f"field.{n}.strength_mT": [mT * (1 - shift), mT * (1 + shift)]
            for n, mT in enumerate(strengths_mT, 1)
        },
    }.items():
        experiment = experiment.with_uncertainty(key, given)
    return experiment


def _moments(problem: Problem, posterior: Posterior) -> tuple[list[float], list[float]]:
    """The means, and the standard deviations, of the depth in nm, the linewidth in kHz and B_rms in
    nT.
    """
    values = problem.forward.stated.trying(problem.table.trials(posterior.theta))
    samples = np.column_stack(
        [
            values("surface", "z_nm"),
            values("surface", "linewidth_kHz"),
            rms_field_nT(problem.forward, values),
        ]
    )
    errors = np.sqrt(np.diag(weighted_covariance(samples, posterior.weights)))
    return (posterior.weights @ samples).tolist(), errors.tolist()


def _curve(
    fitted: Experiment, sweep: Sweep, dip: DipFit, others: list[Dip]
) -> Callable[[Array], Array]:
    """The fitted signal against τ in ns, on the sweep's own scale, for plotting.

        signal(τ) = m(τ) (a + b τ)        m(τ) = baseline(τ) · coherence(τ) · exp(−χ_others(τ))

    The baseline is that of the sweep's own dip fit. The coherence is the fitted experiment's with
    no source, which holds the surface's dip. The line a + b τ minimises Σ ((signal − value) /
    error)², with equal errors if the sweep has none.
    """

    def unlevelled(tau_ns: Array) -> Array:
        coherence = baselines(fitted, sweep.settings(np.maximum(tau_ns, _LEAST_TAU_NS)))
        return (
            dip.baseline(tau_ns)
            * coherence
            * np.exp(-chi_of_dips(others, sweep.pulses or 1, tau_ns))
        )

    tau_ns, value, error = used_points(sweep)
    shape = unlevelled(tau_ns)
    level = np.polynomial.Polynomial.fit(
        tau_ns, value / shape, deg=1, w=shape / (1 if error is None else error)
    )
    return lambda tau_ns: unlevelled(tau_ns) * level(tau_ns)
