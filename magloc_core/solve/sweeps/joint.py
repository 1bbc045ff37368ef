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

#: The share of τ by which a dip may miss its expected place. It lets a field be slightly off, but
#: is well below the 6% between ¹H and ¹⁹F.
_OFF_RESONANCE = 0.02
#: The line shape's relative accuracy. It keeps the errors of noiseless sweeps above zero.
_SHAPE_ACCURACY = 1e-4
_DIP_PARAMETERS = 4  # the baseline's height and decay, and the dip's place and χ
_MOST_CHI_REMOVED = 30  # keeps exp(χ) finite where another spin's dip is saturated
#: These keep the errors of noiseless sweeps, and a coherence that has decayed wholly, above zero.
_LEAST_CHI_ERROR = 1e-9
_LEAST_CENTRE_ERROR_NS = 1e-9
_LEAST_DECAYED = 1e-100
_FREE_FITS_PROGRESS = 0.3  # how far the progress bar has come after the free fits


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
    low = sweep.tau_ns[sweep.used].min()
    high = sweep.tau_ns[sweep.used].max()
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
    """The fit with the dip's place free. It is cached, since every refit of the data needs it."""
    return fit_dip(sweep, linewidth_kHz=linewidth_kHz, line=line, harmonic=harmonic)


def fit_sweeps(
    experiment: Experiment, sweeps: list[Sweep], keep_points: bool, progress: Progress
) -> tuple[list[DipFit], Observations, list[Notice]]:
    """Each sweep's fit, the rows that they give together, and the warnings.

    First each sweep is fitted freely. The clear dips of a field settle its resonance, as `stretch`
    times the expected τ, so that a shallow dip is measured in the right place. Then χ is fitted
    there twice: the factors η from the first round give the small skew of each two-qubit line for
    the second.

    Each sweep gives one row, a·η = χ/stretch², where a are its weights at the expected τ. With
    `keep_points` the rows are the sweeps' points instead.

    A sweep's own dip is the one nearest to the expected τ. The dips of other spins are taken off,
    with a warning, unless the experiment has a surface. Points come with each field's strength as
    the dips show it, which is the stated one over `stretch`.
    """
    source = experiment.source
    fit_line = partial(fit_dip, linewidth_kHz=source.linewidth_kHz, line=source.line)
    fitters: list[Callable[..., DipFit]] = []
    nominal_ns = np.zeros(len(sweeps))
    free_fits = []
    for index, sweep in enumerate(sweeps):
        progress(_FREE_FITS_PROGRESS * index / len(sweeps))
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
        """Each sweep's fit with its dip held at stretch × the expected τ, and the rows a·η.

        `eta` (sweeps, 4) holds the factors of each sweep's field, for the skew in `_known_chi`.
        None means no skew. A row is χ/stretch², and its error is the fit's error over stretch²,
        with `_SHAPE_ACCURACY` of the row added in quadrature.
        """
        fits = []
        for index, (sweep, fitter) in enumerate(zip(sweeps, fitters, strict=True)):
            progress(_FREE_FITS_PROGRESS)
            harmonic, _ = _nominal_dip(experiment, sweep)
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
        # χ grows as the train's length squared, so it is referred back to the expected τ.
        chi = np.array([fit.chi for fit in fits], dtype=float) / stretch**2
        chi_error = np.array([fit.chi_error for fit in fits], dtype=float) / stretch**2
        error = np.hypot(chi_error, _SHAPE_ACCURACY * np.abs(chi) + _LEAST_CHI_ERROR)
        return fits, Observations.of_sums(experiment, settings.field - 1, coefficients, chi, error)

    _, unskewed = fitted(None)
    fits, rows = fitted(unskewed.factors.of_rows(settings.field - 1))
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
    """Each sweep's points as coherences, scaled so that its baseline is near the expected one.

        coherence(τ) = value(τ) · expected decay(τ) / fitted baseline(τ) · exp(χ_neighbours(τ))

    The expected decay is the coherence with no source and no surface. The last factor takes off the
    dips of other spins, up to `_MOST_CHI_REMOVED`. The errors are scaled alike, and a sweep without
    any gets its `_scatter`. Points at τ = 0 are left out. `sweep_edges` marks each sweep's rows.
    """
    settings = []
    values = []
    errors = []
    for sweep, fit, others in zip(sweeps, fits, neighbours, strict=True):
        tau_ns, value, error = used_points(sweep)
        if error is None:
            error = np.full(len(value), _scatter(sweep, fit, experiment.source.line))
        used = tau_ns > 0
        settings.append(sweep.settings(tau_ns[used]))
        decayed = baselines(experiment.with_surface(None), settings[-1])
        scale = np.maximum(decayed, _LEAST_DECAYED) / fit.baseline(tau_ns[used])
        scale *= np.exp(
            np.minimum(chi_of_dips(others, sweep.pulses or 1, tau_ns[used]), _MOST_CHI_REMOVED)
        )
        values.append(value[used] * scale)
        errors.append(error[used] * np.abs(scale))
    points = Observations.of_coherences(
        experiment, Settings.joined(settings), np.concatenate(values), np.concatenate(errors)
    )
    return dataclasses.replace(points, sweep_edges=(0, *accumulate(map(len, settings))))


def _scatter(sweep: Sweep, fit: DipFit, line: str) -> float:
    """The noise of one point, for a sweep of N points without errors.

        σ = max(√(Σ (value − fit)² / (N − `_DIP_PARAMETERS`)), `_SHAPE_ACCURACY` · max |value|)

    The stated linewidth may be wrong, so a free fit with a free width is used if it misses less.
    A sweep that looks like another kind of trace gets no free fit, and `fit` alone counts.
    """
    tau_ns, value, _ = used_points(sweep)
    free = fit_dip(sweep, fit_linewidth=True, line=line)
    fits = [fit, free] if free.is_fitted else [fit]
    squares = min(float(np.sum((value - each.signal(tau_ns)) ** 2)) for each in fits)
    scatter = np.sqrt(squares / (len(value) - _DIP_PARAMETERS))
    return float(max(scatter, _SHAPE_ACCURACY * np.abs(value).max()))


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
    """What χ(τ) holds beside a Carr–Purcell line: the skew from the shift, and other dips.

        χ_extra(τ) = χ_model(τ) − χ_model(τ₀) L(τ) + χ_neighbours(τ)

    Here χ_model(τ) = stretch² a(τ/stretch)·η, where a are the sweep's four weights in the stated
    field, and η is `eta` (4,) in nm⁻⁶. L is the `line_shape` about the measured resonance,
    τ₀ = stretch × `nominal_ns`. The skew vanishes at τ₀, so the fitted χ is still the source's
    whole χ there. The result has the shape of `tau_ns`.
    """
    settings = sweep.settings(np.append(tau_ns / stretch, nominal_ns))
    chi = stretch**2 * sensitivities(experiment, settings) @ eta
    source = experiment.source
    pulses = sweep.pulses or 1
    shape = line_shape(
        tau_ns / stretch, nominal_ns, pulses, source.linewidth_kHz, harmonic, source.line
    )
    return chi[:-1] - chi[-1] * shape + chi_of_dips(neighbours, pulses, tau_ns)


def _own_dip(fit: DipFit, nominal_ns: float) -> Dip | None:
    return min(fit.dips, key=lambda dip: abs(dip.resonance_tau_ns - nominal_ns), default=None)


def neighbours_of(sweep: Sweep, fit: DipFit, own: Dip | None) -> list[Dip]:
    """Dips of other spins. The source's own skew, side lobes and harmonics are not.

    Those lie within two lobes of an odd multiple of the source's first resonance.
    """
    if own is None or sweep.shift_deg or sweep.detuned_qubit:
        return []
    lobe = 1 / (own.harmonic * (sweep.pulses or 1))
    ratios = [(dip, own.harmonic * dip.resonance_tau_ns / own.resonance_tau_ns) for dip in fit.dips]
    return [dip for dip, ratio in ratios if abs(ratio % 2 - 1) > 2 * lobe * own.harmonic]


def _measured_over_nominal(
    settings: Settings, dips: list[Dip | None]
) -> tuple[Array, list[Notice]]:
    """For each sweep, where its field's dips lie, as a multiple of the expected τ; and warnings.

    It is the mean of τ_dip / τ_expected over the field's dips with no shift, with the weights
    (τ_expected / error of τ_dip)². A field with no such dip gets 1. A mean that is further than
    `_OFF_RESONANCE` from 1 gets a warning.
    """
    stretch = np.ones(len(dips))
    notices = []
    for field in np.unique(settings.field):
        # A shifted two-qubit line is skewed, so only the others show the resonance.
        clear = [
            (
                dip.resonance_tau_ns / tau_ns,
                (tau_ns / (dip.resonance_error_ns + _LEAST_CENTRE_ERROR_NS)) ** 2,
            )
            for dip, tau_ns, own, shift in zip(
                dips, settings.tau_ns, settings.field == field, settings.shift_deg, strict=True
            )
            if own and shift == 0 and dip is not None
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
