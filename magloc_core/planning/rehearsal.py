"""Following the advice on a simulated source."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import InputError, Progress, no_progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import (
    COHERENCES,
    CoherenceTable,
    CountTable,
    FactorTable,
    Measurements,
    Part,
    Settings,
)
from magloc_core.model.programs import programs_of
from magloc_core.physics.readout import total_lab_time_s
from magloc_core.planning.advice import Advice, advise_on, with_advised_field
from magloc_core.planning.forecast import VarianceForecast
from magloc_core.pulses.counts import count_table
from magloc_core.simulation.counting import simulate_counts
from magloc_core.simulation.protocol import simulate_coherences, simulate_factors
from magloc_core.solve.locating import locate

_MOST_STEPS = 60  # over which the lab time grows some 4,000-fold
_STEP_SHARE = 0.15  # of the time so far: small enough not to overshoot, and few steps suffice
_TINY_RATIO = 1e-300  # keeps a logarithm finite if the error has become infinite
_LEAST_WAY = 1e-9  # of ln(first error / target), for a first error that is within the target
_ORIGIN = "Simulated, as advised"


def take_advice(
    experiment: Experiment, measurements: Measurements, advice: Advice
) -> tuple[Experiment, Measurements]:
    """The experiment with the advised field, and the data with one more simulated measurement."""
    if not all(part.simulated for part in measurements.parts):
        raise InputError("simulated measurements cannot be added to measured ones")
    if advice.field is None:
        experiment = with_advised_field(experiment, advice)
    number = advice.field or len(experiment.fields)
    draw = sum(map(len, measurements.parts))
    new: FactorTable | CoherenceTable
    if advice.programs is not None:
        new = simulate_counts(experiment, programs_of(advice.programs), draw)
        new = dataclasses.replace(new, origin=_ORIGIN)
    elif advice.coherence is None:
        table = simulate_factors(experiment, draw)
        row = [number - 1]
        error = None if table.error is None else table.error[row]
        new = dataclasses.replace(
            table, field=table.field[row], value=table.value[row], error=error, origin=_ORIGIN
        )
    else:
        settings = Settings.of(
            number,
            COHERENCES.index(advice.coherence),
            advice.pulses,
            advice.tau_ns,
            advice.shift_deg,
            shots=advice.shots,
        )
        new = dataclasses.replace(simulate_coherences(experiment, settings, draw), origin=_ORIGIN)
    return experiment, Measurements(_appended(measurements.parts, new))


def _appended(parts: tuple[Part, ...], new: FactorTable | CoherenceTable) -> tuple[Part, ...]:
    """The parts with the new rows, so that advised measurements share one table.

    The rows join the last part if that was advised too, is of the same type, and has errors just if
    they do. Otherwise they become a part of their own. Photon counts join by their programs, and
    keep which rows are switched off. Other tables join row by row.
    """
    last = parts[-1]
    if last.origin != _ORIGIN or (last.error is None) != (new.error is None):
        return (*parts, new)
    if isinstance(last, CountTable) and isinstance(new, CountTable):
        both = count_table((*last.programs, *new.programs), _ORIGIN, simulated=True)
        return (*parts[:-1], dataclasses.replace(both, rows_off=last.rows_off))
    if type(last) is not type(new):
        return (*parts, new)
    value = np.concatenate([last.value, new.value])
    error = (
        None if last.error is None or new.error is None else np.concatenate([last.error, new.error])
    )
    if isinstance(last, FactorTable) and isinstance(new, FactorTable):
        last = dataclasses.replace(
            last, field=np.append(last.field, new.field), value=value, error=error
        )
    elif isinstance(last, CoherenceTable) and isinstance(new, CoherenceTable):
        last = dataclasses.replace(
            last, settings=Settings.joined([last.settings, new.settings]), value=value, error=error
        )
    return (*parts[:-1], last)


@dataclass(frozen=True, eq=False)
class Rehearsal:
    experiment: Experiment
    measurements: Measurements
    errors_nm: tuple[float, ...]  # before the first step, and after each
    lab_times_s: tuple[float, ...]  # in all, likewise
    reached: bool


def repeat_until_target(
    experiment: Experiment, measurements: Measurements, progress: Progress = no_progress
) -> Rehearsal:
    """Measure as advised until one position is known to the plan's target.

    Each step locates the source, and takes √V of `VarianceForecast` as its error, or infinity if
    there is no candidate. It ends once the position is unique and that error is within the target,
    or after _MOST_STEPS measurements. Otherwise it simulates the advice for _STEP_SHARE of the lab
    time so far, or for the advice's own time if the data state none. Data without errors raise an
    InputError.
    """
    errors: list[float] = []
    times_s: list[float] = []
    target_nm = experiment.plan.target_nm
    while True:
        result = locate(experiment, measurements, posterior=False)
        if not result.observations.has_errors:
            raise InputError("the data are exact already; switch on the noise to rehearse")
        errors.append(
            float(np.sqrt(VarianceForecast(result).variance)) if result.candidates else np.inf
        )
        times_s.append(total_lab_time_s(experiment, measurements))
        reached = result.status == "unique" and errors[-1] <= target_nm
        if reached or len(errors) > _MOST_STEPS:
            return Rehearsal(experiment, measurements, tuple(errors), tuple(times_s), reached)
        progress(_share_done(errors[0], errors[-1], target_nm))
        step_s = _STEP_SHARE * times_s[-1]
        experiment, measurements = take_advice(
            experiment, measurements, advise_on(result, step_s or None)
        )


def _share_done(first_nm: float, now_nm: float, target_nm: float) -> float:
    """ln(first/now) / ln(first/target), within 0 to 1. It is 0 where that is not defined."""
    done = np.log(first_nm / now_nm + _TINY_RATIO) / max(np.log(first_nm / target_nm), _LEAST_WAY)
    return float(np.clip(np.nan_to_num(done), 0, 1))
