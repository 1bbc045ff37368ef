"""One NV's depth, from the dip that the nuclei above it leave in τ sweeps."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any, Literal

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice, Progress, naming, no_progress
from magloc_core.model.calibrated import for_calibration
from magloc_core.model.calibration import CUTS, DepthSetup, Oil
from magloc_core.model.experiment import SURFACE_HEIGHT, Experiment
from magloc_core.model.geometry import from_angles
from magloc_core.model.measurements import Sweep
from magloc_core.model.sample import GAMMA_RAD_PER_S_T, PROTONS_PER_NM3, Surface
from magloc_core.model.schema import replaced
from magloc_core.model.setup import Field, Qubit, Readout
from magloc_core.model.wording import short, with_error
from magloc_core.physics.forward import ForwardModel, Rows, baselines
from magloc_core.physics.sensor import qubit_positions_nm, sensor_of
from magloc_core.solve.calibration.pair import calibration_problem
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
_FAR_NM = 1e6  # where the second qubit is put, which no row involves
_LINEWIDTH = "surface.linewidth_kHz"


@dataclass(frozen=True, eq=False)
class DepthFit:
    status: Literal["depth", "no_dip"]
    warnings: tuple[Notice, ...]
    depth_nm: float | None = None
    depth_error_nm: float | None = None
    linewidth_kHz: float | None = None
    linewidth_error_kHz: float | None = None
    b_rms_nT: float | None = None  # along the NV's moment
    b_rms_error_nT: float | None = None
    field_mT: float | None = None
    reduced_chi2: float | None = None
    simulated: bool = False
    #: For each sweep that was used, the fitted signal as a function of τ in ns.
    curves: Mapping[Sweep, Callable[[Array], Array]] = field(default_factory=dict, repr=False)

    @property
    def summary(self) -> str:
        if self.depth_nm is None:
            return "No dip stands out from the baseline, so there is no depth."
        return f"The NV is {with_error(self.depth_nm, self.depth_error_nm or 0)} nm deep."

    def details(self) -> list[str]:
        if self.depth_nm is None:
            return []
        return [
            f"Linewidth = {with_error(self.linewidth_kHz or 0, self.linewidth_error_kHz or 0)} kHz",
            f"B rms = {with_error(self.b_rms_nT or 0, self.b_rms_error_nT or 0)} nT",
            f"The dip's place means a field of {short(self.field_mT or 0)} mT.",
        ]

    def to_dict(self) -> dict[str, Any]:
        values = {name: value for name, value in vars(self).items() if name != "curves"}
        return values | {"warnings": [notice.to_dict() for notice in self.warnings]}

    def __str__(self) -> str:
        lines = [
            self.summary + " (Simulated data.)" * self.simulated,
            *(f"  {d}" for d in self.details()),
        ]
        return "\n".join([*lines, *(f"Warning: {notice.message}" for notice in self.warnings)])


def fit_depth(
    sweeps: Sweep | Sequence[Sweep],
    pulses: int | Sequence[int] | None = None,
    density_per_nm3: float = PROTONS_PER_NM3,
    density_err_per_nm3: float = 0.0,
    **setup: Any,
) -> DepthFit:
    """From one or more sweeps of one NV. `setup` takes the keys of an experiment's [depth]:
    cut, field_angle_deg, thickness_nm, species, line, harmonic and pulse_length_ns."""
    sweeps = [sweeps] if isinstance(sweeps, Sweep) else list(sweeps)
    if pulses is not None:
        counts = np.ravel(pulses).tolist()
        if len(counts) not in (1, len(sweeps)):
            raise InputError(f"pulses: give one count, or one for each of the {len(sweeps)} sweeps")
        sweeps = [s.with_pulses(n) for s, n in zip(sweeps, cycle(counts))]
    return depth_of(sweeps, Oil(density_per_nm3, density_err_per_nm3), DepthSetup.from_dict(setup))


@np.errstate(all="ignore")
def depth_of(
    sweeps: Sequence[Sweep], oil: Oil, setup: DepthSetup, progress: Progress = no_progress
) -> DepthFit:
    if not 1 <= len(sweeps) <= _MOST_SWEEPS:
        raise InputError(f"a depth needs 1 to {_MOST_SWEEPS} sweeps, not {len(sweeps)}")
    dips = {}
    for index, sweep in enumerate(sweeps):
        progress(0.5 * index / len(sweeps))
        with naming(sweep.origin or f"sweep {index + 1}"):
            require_zero_level(sweep, strictly=True)
            dips[sweep] = fit_dip(
                sweep, fit_linewidth=True, line=setup.line, harmonic=setup.harmonic
            )
    simulated = any(sweep.simulated for sweep in sweeps)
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
        return DepthFit(
            "no_dip", tuple(n for dip in dips.values() for n in dip.warnings), simulated=simulated
        )
    placed = {
        s: dataclasses.replace(s, field=k + 1, coherence="q1", shift_deg=0.0, detuned_qubit=0)
        for s, k in fields.items()
    }
    experiment = _experiment(oil, setup, resonances_ns, {placed[s]: dips[s] for s in placed})
    others = {
        s: neighbours_of(s, dips[s], max(dips[s].dips, key=lambda dip: dip.chi, default=None))
        for s in placed
    }
    if any(others.values()):
        notices.append(
            Notice(
                "other_dips",
                "The depth is that of the deepest dip. The others are fitted, and taken off.",
            )
        )
    data = points_of(
        experiment, list(placed.values()), [dips[sweep] for sweep in placed], list(others.values())
    )
    problem = calibration_problem(experiment, data)
    start = problem.table.stated(experiment)[None]
    theta, (chi2,) = polish(problem, start, progress=progress)
    reduced_chi2 = float(chi2 / max(problem.degrees_of_freedom, 1))
    if is_improbable(chi2, problem.degrees_of_freedom, 1e-3):
        message = (
            f"The line fits poorly: χ² per degree of freedom is {short(reduced_chi2, 3)}. "
            "Check the pulse "
            "counts, the zero level and the line shape. The errors include this scatter."
        )
        notices.append(Notice("poor_fit", message))
        problem = calibration_problem(
            experiment, dataclasses.replace(data, error=data.error * reduced_chi2**0.5)
        )
    posterior = sample_posterior(problem, Minima(theta, problem.chi2(theta), 1.0), progress)
    (depth, depth_error), (width, width_error), (rms, rms_error) = _moments(problem, posterior)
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
        simulated=simulated,
        curves={
            sweep: _curve(fitted, own, dips[sweep], others[sweep]) for sweep, own in placed.items()
        },
    )


def _grouped(dips: Mapping[Sweep, DipFit]) -> tuple[list[float], dict[Sweep, int], list[Notice]]:
    """The distinct resonances, and which of them each sweep has. One that shows no dip of its own
    still counts if it covers another's."""
    resonances_ns: list[float] = []
    fields, notices = {}, []
    for sweep, dip in sorted(dips.items(), key=lambda item: item[1].status != "dip"):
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
    """With ranges around what the deepest dip suggests."""
    sweep, dip = max(dips.items(), key=lambda item: item[1].chi or 0)
    polar_deg, width_kHz = CUTS[setup.cut][1], dip.linewidth_kHz or 0.0
    surface = Surface(
        1,
        setup.species,
        oil.density_per_nm3,
        setup.thickness_nm,
        linewidth_kHz=width_kHz,
        line=setup.line,
    )
    strengths_mT = (
        1e12 * np.pi * setup.harmonic / abs(surface.gamma_rad_per_s_T) / np.array(resonances_ns)
    )
    axis, direction = from_angles(polar_deg, 0), from_angles(polar_deg - setup.field_angle_deg, 0)
    experiment = for_calibration(
        Experiment(
            qubits=tuple(Qubit((x, 0, 0), axis, kind="nv") for x in (0, _FAR_NM)),
            fields=tuple(Field(direction, strength_mT) for strength_mT in strengths_mT),
            readout=Readout(pulse_length_ns=setup.pulse_length_ns or 1e-6),
            surface=surface,
        )
    )
    depths_nm, path = np.geomspace(0.1, 3000, 400), ("surface", "z_nm")
    model = ForwardModel(
        experiment, Rows.of_coherences(sweep.settings(dip.resonance_tau_ns or 0)), {path: None}
    )
    depth_nm = float(
        np.interp(-(dip.chi or 0), -model.attenuations({path: depths_nm})[:, 0], depths_nm)
    )
    experiment = replaced(experiment, path, depth_nm)
    lobe = 1 / (setup.harmonic * (sweep.pulses or 1))  # the filter's relative width
    frequency_kHz = 0.5e6 * setup.harmonic / (dip.resonance_tau_ns or 1)
    widest_kHz = 3 * width_kHz + 8 * (dip.linewidth_error_kHz or 0) + lobe * frequency_kHz
    reach = min(0.5 * lobe + 0.3 * width_kHz / frequency_kHz, 0.2)
    for key, given in {
        SURFACE_HEIGHT: [depth_nm / 3, 3 * depth_nm],
        _LINEWIDTH: [0, widest_kHz],
        "surface.density_per_nm3": oil.density_err_per_nm3,
        **{
            f"field.{n}.strength_mT": [mT * (1 - reach), mT * (1 + reach)]
            for n, mT in enumerate(strengths_mT, 1)
        },
    }.items():
        experiment = experiment.with_uncertainty(key, given)
    return experiment


def _moments(problem: Problem, posterior: Posterior) -> list[tuple[float, float]]:
    """The mean and the standard deviation of the depth, the linewidth and B_rms."""
    values = problem.forward.stated.trying(problem.table.trials(posterior.theta))
    line, sensor = problem.forward.lines[0], sensor_of(values, [0])
    eta = line.factors(values, sensor, qubit_positions_nm(values))[0, 0]
    rms_nT = 1e9 * np.sqrt(line.power(values) * eta) / -GAMMA_RAD_PER_S_T["electron"]
    samples = np.column_stack(
        [values("surface", "z_nm"), values("surface", "linewidth_kHz"), rms_nT]
    )
    errors = np.sqrt(np.diag(weighted_covariance(samples, posterior.weights)))
    return list(zip((posterior.weights @ samples).tolist(), errors.tolist(), strict=True))


def _curve(
    fitted: Experiment, sweep: Sweep, dip: DipFit, others: list[Dip]
) -> Callable[[Array], Array]:
    def unlevelled(tau_ns: Array) -> Array:
        own = baselines(fitted, sweep.settings(np.maximum(tau_ns, 1e-9)))
        return dip.baseline(tau_ns) * own * np.exp(-chi_of_dips(others, sweep.pulses or 1, tau_ns))

    tau_ns, value, error = used_points(sweep)
    shape = unlevelled(tau_ns)
    level = np.polynomial.Polynomial.fit(
        tau_ns, value / shape, 1, w=shape / (1 if error is None else error)
    )
    return lambda tau_ns: unlevelled(tau_ns) * level(tau_ns)
