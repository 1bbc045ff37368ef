"""Several τ sweeps as one dataset.

Where the line is known, each gives χ at resonance, with its error. Else its points are fitted.
"""

import dataclasses
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import accumulate

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice, Progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import Settings, Sweep
from magloc_core.physics.forward import baselines, sensitivities
from magloc_core.physics.spins import resonant_tau_ns
from magloc_core.solve.inference.observations import Observations
from magloc_core.solve.sweeps.curve import line_shape, used_points
from magloc_core.solve.sweeps.dip import Dip, DipFit, chi_of_dips, fit_dip

_OFF_RESONANCE = 0.02


def require_zero_level(sweep: Sweep, strictly: bool = False) -> None:
    """`strictly` refuses a sweep whose zero was only assumed, too."""
    if sweep.zero_unknown or (strictly and any(n.code == "single_trace" for n in sweep.notices)):
        cause = (
            f"a single fluorescence trace, here from {sweep.value.min():.3g} to "
            f"{sweep.value.max():.3g}, needs its zero level on that scale to give a coherence"
        )
        raise InputError(
            f"{cause}: give --zero-level",
            in_window=f"{cause}: type it under Edit ▸ Describe the sweeps",
        )


def _nominal_dip(experiment: Experiment, sweep: Sweep) -> tuple[int, float]:
    """The harmonic that the sweep covers, and its τ in the stated field."""
    sweep.require_tau_sweep()
    if missing := sweep.missing():
        raise InputError(
            f"it does not say its {', '.join(missing)}; add comment lines such as "
            f"'# {missing[0]}: …' above the data, or name it in a sweep list"
        )
    require_zero_level(sweep)
    experiment.check_field_number(sweep.field or 0)
    first_ns = float(resonant_tau_ns(experiment)[(sweep.field or 0) - 1])
    low, high = sweep.tau_ns[sweep.used].min(), sweep.tau_ns[sweep.used].max()
    for harmonic in (1, 3, 5, 7):
        if low / (1 + _OFF_RESONANCE) <= harmonic * first_ns <= high * (1 + _OFF_RESONANCE):
            return harmonic, harmonic * first_ns
    suited = [k for k, tau_ns in enumerate(resonant_tau_ns(experiment), 1) if low < tau_ns < high]
    if suited:
        raise InputError(
            f"τ runs from {low:.4g} to {high:.4g} ns, which misses field {sweep.field}'s "
            f"resonance at {first_ns:.4g} ns. Was it measured in field {suited[0]}?"
        )
    raise InputError(
        f"τ runs from {low:.4g} to {high:.4g} ns, but the source resonates at {first_ns:.4g} ns; "
        "check the field's strength, the species, and τ's unit and convention"
    )


@lru_cache(maxsize=128)
def _free_fit(sweep: Sweep, linewidth_kHz: float, line: str, harmonic: int) -> DipFit:
    """Kept, since each look at the same data starts from it."""
    return fit_dip(sweep, linewidth_kHz=linewidth_kHz, line=line, harmonic=harmonic)


def fit_sweeps(
    experiment: Experiment, sweeps: list[Sweep], keep_points: bool, progress: Progress
) -> tuple[list[DipFit], Observations, list[Notice]]:
    """Each sweep's fit, and the rows that they give together.

    The clear dips of a field settle its resonance, so that a shallow dip is measured in the right
    place. The factors from that round then give the small skew of each two-qubit line.
    """
    source = experiment.source
    fit_line = partial(fit_dip, linewidth_kHz=source.linewidth_kHz, line=source.line)
    fitters: list[Callable[..., DipFit]] = []
    nominal_ns, free_fits = np.zeros(len(sweeps)), []
    for index, sweep in enumerate(sweeps):
        progress(0.3 * index / len(sweeps))
        try:
            harmonic, nominal_ns[index] = _nominal_dip(experiment, sweep)
            fitters.append(partial(fit_line, sweep, harmonic=harmonic))
            free_fits.append(_free_fit(sweep, source.linewidth_kHz, source.line, harmonic))
        except InputError as error:
            raise error.at(sweep.origin or f"sweep {index + 1}") from None
    settings = Settings.joined(s.settings(tau) for s, tau in zip(sweeps, nominal_ns, strict=True))
    own_dips = [_own_dip(fit, tau_ns) for fit, tau_ns in zip(free_fits, nominal_ns, strict=True)]
    stretch, notices = _measured_over_nominal(settings, own_dips)
    neighbours = [neighbours_of(*each) for each in zip(sweeps, free_fits, own_dips, strict=True)]
    if experiment.surface is not None:  # its dip is part of the model
        neighbours = [[] for _ in sweeps]
    notices += [
        Notice("other_dips", f"{sweep.origin}: its other dips are fitted, and taken off.")
        for sweep, others in zip(sweeps, neighbours, strict=True)
        if others
    ]
    coefficients = sensitivities(experiment, settings)

    def fitted(eta: Array | None) -> tuple[list[DipFit], Observations]:
        fits = []
        for index, (sweep, fitter) in enumerate(zip(sweeps, fitters, strict=True)):
            progress(0.3)
            harmonic = _nominal_dip(experiment, sweep)[0]
            known = partial(
                _known_chi,
                experiment,
                sweep,
                harmonic,
                nominal_ns[index],
                stretch[index],
                np.zeros(4) if eta is None else eta[index],
                neighbours[index],
            )
            fits.append(
                fitter(resonance_tau_ns=nominal_ns[index] * stretch[index], extra_chi=known)
            )
        # χ grows as T², so a dip found at another τ is referred back to the stated one.
        chi = (
            np.array([(fit.chi, fit.chi_error) for fit in fits], dtype=float)
            / stretch[:, None] ** 2
        )
        error = np.hypot(
            chi[:, 1], 1e-4 * np.abs(chi[:, 0]) + 1e-9
        )  # the line shape's own accuracy
        return fits, Observations.of_sums(
            experiment, settings.field - 1, coefficients, chi[:, 0], error
        )

    estimate = fitted(None)[1].factors
    fits, rows = fitted(estimate.of_rows(settings.field - 1))
    for sweep, fit in zip(sweeps, fits, strict=True):
        notices += [notice.at(sweep.origin) for notice in fit.warnings]
    if keep_points:
        pairs = zip((settings.field - 1).tolist(), stretch.tolist(), strict=True)
        seen_mT = {index: experiment.fields[index].strength_mT / ratio for index, ratio in pairs}
        rows = dataclasses.replace(
            points_of(experiment, sweeps, fits, neighbours), seen_strengths_mT=seen_mT
        )
    return fits, rows, notices


def points_of(
    experiment: Experiment, sweeps: list[Sweep], fits: list[DipFit], neighbours: list[list[Dip]]
) -> Observations:
    """Each sweep's points as coherences, scaled so that its baseline is near the expected one."""
    settings, values, errors = [], [], []
    for sweep, fit, others in zip(sweeps, fits, neighbours, strict=True):
        tau_ns, value, error = used_points(sweep)
        if error is None:
            error = np.full(len(value), _scatter(sweep, fit, experiment.source.line))
        used = tau_ns > 0
        settings.append(sweep.settings(tau_ns[used]))
        decayed = baselines(experiment.with_surface(None), settings[-1])
        scale = np.maximum(decayed, 1e-100) / fit.baseline(tau_ns[used])
        scale *= np.exp(np.minimum(chi_of_dips(others, sweep.pulses or 1, tau_ns[used]), 30))
        values.append(value[used] * scale)
        errors.append(error[used] * np.abs(scale))
    points = Observations.of_coherences(
        experiment, Settings.joined(settings), np.concatenate(values), np.concatenate(errors)
    )
    return dataclasses.replace(points, sweep_edges=(0, *accumulate(map(len, settings))))


def _scatter(sweep: Sweep, fit: DipFit, line: str) -> float:
    """The noise of one point, for a sweep without errors. The line's width is not taken on
    trust."""
    tau_ns, value, _ = used_points(sweep)
    misses = (
        value - each.signal(tau_ns) for each in (fit, fit_dip(sweep, fit_linewidth=True, line=line))
    )
    squares = min(float(miss @ miss) for miss in misses)
    return max(np.sqrt(squares / (len(value) - 4)), 1e-4 * np.abs(value).max())


def _known_chi(
    experiment: Experiment,
    sweep: Sweep,
    harmonic: int,
    nominal_ns: float,
    stretch: float,
    eta: Array,
    neighbours: list[Dip],
    tau_ns: Array,
) -> Array:
    """What χ(τ) holds beside a Carr–Purcell line: the skew from the shift, and other dips."""
    settings = sweep.settings(np.append(tau_ns / stretch, nominal_ns))
    chi = stretch**2 * sensitivities(experiment, settings) @ eta
    source, pulses = experiment.source, sweep.pulses or 1
    shape = line_shape(
        tau_ns / stretch, nominal_ns, pulses, source.linewidth_kHz, harmonic, source.line
    )
    return chi[:-1] - chi[-1] * shape + chi_of_dips(neighbours, pulses, tau_ns)


def _own_dip(fit: DipFit, nominal_ns: float) -> Dip | None:
    return min(fit.dips, key=lambda dip: abs(dip.resonance_tau_ns - nominal_ns), default=None)


def neighbours_of(sweep: Sweep, fit: DipFit, own: Dip | None) -> list[Dip]:
    """Dips of other spins. The source's own skew, side lobes and harmonics are not."""
    if own is None or sweep.shift_deg or sweep.detuned_qubit:
        return []
    lobe = 1 / (own.harmonic * (sweep.pulses or 1))
    ratios = [(dip, own.harmonic * dip.resonance_tau_ns / own.resonance_tau_ns) for dip in fit.dips]
    return [dip for dip, ratio in ratios if abs(ratio % 2 - 1) > 2 * lobe * own.harmonic]


def _measured_over_nominal(
    settings: Settings, fits: list[Dip | None]
) -> tuple[Array, list[Notice]]:
    """For each sweep, where its field's dips lie, as a multiple of the expected τ."""
    stretch, notices = np.ones(len(fits)), []
    for field in np.unique(settings.field):
        # A shifted two-qubit line is skewed, so only the others show the resonance.
        clear = [
            (fit.resonance_tau_ns / tau_ns, (tau_ns / (fit.resonance_error_ns + 1e-9)) ** 2)
            for fit, tau_ns, own, shift in zip(
                fits, settings.tau_ns, settings.field == field, settings.shift_deg, strict=True
            )
            if own and shift == 0 and fit is not None
        ]
        if not clear:
            continue
        ratios, weights = np.array(clear).T
        ratio = float(np.average(ratios, weights=weights))
        stretch[settings.field == field] = ratio
        if abs(ratio - 1) > _OFF_RESONANCE:
            message = (
                f"Field {field}'s dips lie {ratio - 1:+.1%} from the expected τ. Check the field's "
                "strength and the species: a dip's place alone does not name one."
            )
            notices.append(Notice("off_resonance", message))
    return stretch, notices
