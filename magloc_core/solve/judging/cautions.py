"""What can spoil an answer that fits well: a range that binds, a τ off the resonance."""

import numpy as np

from magloc_core.model.basics import Notice
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import Measurements, Settings, is_plain_table
from magloc_core.model.wording import short
from magloc_core.physics.odmr import with_measured_fields
from magloc_core.physics.spins import resonant_tau_ns
from magloc_core.solve.inference.fit import Fit
from magloc_core.solve.judging.describing import parameter_name, spec_of

#: A value presses against an end if its median is within the first share of the range from it,
#: and its best fit is at that end to within the second.
_EDGE_SHARE = 0.1
_AT_END = 1e-3
_MOST_DETUNING = 0.15  # of the dip's half width; there the χ of a sharp line has lost 2%
_HALF_TAU_TOLERANCE = 0.02  # a τ within this of 0.5 resonances suggests the convention τ/2
_GHZ_PER_KHZ = 1e-6


def range_notices(fit: Fit) -> list[Notice]:
    """A warning for each number whose posterior is piled against an end of its range.

    For a range of the width w, both of these must hold:

        |median − end| < _EDGE_SHARE × w        |best fit − end| < _AT_END × min(w, |end|)

    An end at 0 gets no warning. Ranges of vectors are not tested, and a fit without a posterior
    gets no warnings.
    """
    experiment = fit.problem.experiment
    table = fit.problem.table
    notices = []
    for key, uncertainty in experiment.uncertainties.items() if fit.posterior else ():
        if uncertainty.bounds is None or isinstance(uncertainty.bounds[0], tuple):
            continue
        low, high = np.array(uncertainty.bounds)
        estimate = fit.estimate(key)
        best = float(table.values(key, fit.solutions[0].theta[None])[0])
        for end, which in ((low, "lower"), (high, "upper")):
            is_piled = abs(estimate.value - end) < _EDGE_SHARE * (high - low)
            if end and is_piled and abs(best - end) < _AT_END * min(high - low, abs(end)):
                value = f"{short(end)} {spec_of(key).unit}".strip()
                message = (
                    f"{parameter_name(experiment, key)} presses against the {which} end of its "
                    f"range, {value}. So it is only a bound, and may bias the position. Widen the "
                    f"range."
                )
                notices.append(Notice("at_range_end", message))
    return notices


def detuning_notices(experiment: Experiment, measurements: Measurements) -> list[Notice]:
    """A warning for the first field in which no row of a plain table lies on the resonance τ₀, or
    on a harmonic.

    A row's detuning is the distance from τ/τ₀ to the nearest odd number. The warning is given if

        the least detuning > _MOST_DETUNING × (1/n + Δ τ₀)

    The bracket is about the dip's half width at half height, in τ/τ₀. The filter gives 1/n, where n
    is the median pulse count of the field's rows. The line gives Δ τ₀, which is half its full width
    Δ over its frequency 1/(2τ₀).

    If the least detuned row has τ/τ₀ within `_HALF_TAU_TOLERANCE` of ½, the advice is that the
    table may give τ/2. Otherwise it is to check the field and the species.
    """
    # A program's τ is off the resonance on purpose, where that is quieter.
    tables = [part for part in measurements.parts if is_plain_table(part)]
    if not tables:
        return []
    settings = Settings.joined([table.settings[table.used] for table in tables])
    resonances_ns = resonant_tau_ns(with_measured_fields(experiment))
    for field in np.unique(settings.field).tolist():
        own = settings[settings.field == field]
        resonance_ns = resonances_ns[field - 1]
        ratios = own.tau_ns / resonance_ns
        nearest_odd = 2 * np.round((ratios - 1) / 2).clip(0) + 1
        detunings = np.abs(ratios - nearest_odd)
        linewidth_GHz = _GHZ_PER_KHZ * experiment.source.linewidth_kHz
        half_width = 1 / np.median(own.pulses) + linewidth_GHz * resonance_ns
        if detunings.min() > _MOST_DETUNING * half_width:
            ratio = ratios[detunings.argmin()]
            fact = (
                f"In field {field} τ is {short(ratio * resonance_ns, 6)} ns, but the resonance is "
                f"at {short(resonance_ns, 6)} ns."
            )
            if abs(ratio - 0.5) >= _HALF_TAU_TOLERANCE:
                advice = "Check the field's strength and the species, and that τ is not rounded."
                return [Notice("off_resonance", f"{fact} {advice}")]
            fact += " If the table gives τ/2,"
            in_window = f"{fact} choose Double τ in its Edit menu."
            return [Notice("off_resonance", f"{fact} give --tau-convention half.", in_window)]
    return []
