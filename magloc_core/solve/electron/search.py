"""The minima of an electron's rows, and the model that they ask for."""

import dataclasses

import numpy as np

from magloc_core.model.basics import Array, Progress, within
from magloc_core.model.measurements import WEIGHTS
from magloc_core.model.schema import replaced
from magloc_core.physics import electron
from magloc_core.solve.electron.starts import Starts
from magloc_core.solve.inference.goodness import fits
from magloc_core.solve.inference.minima import KEPT_CHI2, Minima, distinct
from magloc_core.solve.inference.parameters import ParameterTable, parameters_of
from magloc_core.solve.inference.polish import polish
from magloc_core.solve.inference.problem import Problem

#: The counts of starts trade time against the chance of missing the true minimum.
_STARTS = 40
_HASTY_STARTS = 8
_PAIR_STARTS = 60
_FIRSTS = 4  # places of one electron for which a partner is sought
_SECONDS = 8  # partners for each of them
_SAME_START = 0.01  # of the step scales; nearer starts are taken to end in the same minimum
#: How far above the best χ² a start may end while the sensor is held. Qubits that are in doubt may
#: yet make up for more.
_MARGIN_OF_EXACT_QUBITS = 2 * KEPT_CHI2
_MARGIN_OF_UNCERTAIN_QUBITS = 8 * KEPT_CHI2
_LEAST_FREEDOM_FOR_SECOND = 6  # its three coordinates must leave some degrees of freedom to test it
_SUSPECT_LEVEL = 0.05  # a fit as poor as this sets off the search for a second electron
#: What a second electron must gain in χ². Its three coordinates gain 3 on average, but it may
#: choose among some thousand distinct places.
_SECOND_GAIN = 22.0
#: Dark spins couple differently in each field and to each NV. Their decay varies by this share.
_DARK_SCATTER = 1.0
_FLIP_STEP = 1e-3  # of a difference quotient
#: The second fit starts at the minima of the first, so it can be short.
_REFIT_ITERATIONS = 20
_REFIT_TOLERANCE = 1e-4


def electron_minima(problem: Problem, progress: Progress, hasty: bool = False) -> Minima:
    """The distinct minima of DEER rows, best first. A `hasty` search uses fewer starts."""
    starts = Starts(problem)
    if problem.sources == 1:
        return _polished(problem, starts.places_nm(_HASTY_STARTS if hasty else _STARTS), progress)
    return _polished(
        problem, _starts_of_several(problem, starts, starts.places_nm(_FIRSTS)), progress
    )


def _starts_of_several(problem: Problem, starts: Starts, firsts_nm: Array) -> Array:
    """Places in nm, shape (starts, 3 × sources): pairs from the library, and the best partners of
    `firsts_nm`. A third electron starts in the box's upper corner.
    """
    partnered = [
        np.append(first, second)
        for first in firsts_nm
        for second in starts.places_nm(_SECONDS, beside_nm=first)
    ]
    pairs_nm = np.vstack([starts.pairs_nm(_PAIR_STARTS), *partnered])
    return np.hstack([pairs_nm, np.tile(problem.upper[:3], (len(pairs_nm), problem.sources - 2))])


def _polished(problem: Problem, places_nm: Array, progress: Progress) -> Minima:
    """The minima from these places. The sensor is held at first, which is far quicker, and only
    the few starts that are left are then fitted with every parameter.
    """
    table = problem.table
    keys = [key for key in table.parameters if key.startswith("source.")]
    held = Problem(problem.experiment, problem.observations, table.only(keys))
    theta = np.tile(held.start, (len(places_nm), 1))
    theta[:, held.table.indices(table.position_keys)] = places_nm
    apart = _SAME_START if problem.sources == 1 else 0
    margin = _MARGIN_OF_EXACT_QUBITS if _has_exact_qubits(table) else _MARGIN_OF_UNCERTAIN_QUBITS
    theta, chi2 = polish(
        held, theta, iterations=40, tolerance=1e-3, margin=margin, apart=apart, progress=progress
    )
    hopeful = theta[chi2 < chi2.min() + margin]
    if _has_exact_qubits(table):
        hopeful = distinct(held, theta, chi2).theta
    starts = _carried(problem, held, hopeful)
    return distinct(
        problem, *polish(problem, starts, tolerance=1e-4, margin=margin, progress=progress)
    )


def _has_exact_qubits(table: ParameterTable) -> bool:
    paths = (each.path for each in table.parameters.values())
    return not any(path[0] == "qubits" and path[-1] != "splitting_MHz" for path in paths)


def _carried(problem: Problem, other: Problem, theta: Array) -> Array:
    return np.reshape([problem.carried_over(other, each) for each in theta], (-1, problem.size))


def as_the_data_ask(
    problem: Problem, minima: Minima, progress: Progress, is_final: bool
) -> tuple[Problem, Minima]:
    """With a second electron if that fits far better, and with the errors that the fit shows.

    Unless the answer `is_final`, a second electron is sought only after a poor fit.
    """
    if not len(minima.chi2):
        return problem, minima
    one = _with_shared_errors(problem, minima)
    if problem.sources > 1 or (not is_final and fits(*one, _SUSPECT_LEVEL)):
        return one
    if (
        problem.experiment.fits_displacement
        or problem.degrees_of_freedom < _LEAST_FREEDOM_FOR_SECOND
    ):
        return one
    experiment = replaced(problem.experiment, ("search", "sources"), 2)
    every = parameters_of(experiment, is_limited=False)
    table = every.only([*problem.table.parameters, every.position_keys[1]])
    pair = Problem(experiment, problem.observations, table)
    places_nm = _starts_of_several(pair, Starts(problem), minima.theta[:_FIRSTS, :3])
    of_pair = _polished(pair, places_nm, within(progress, 0, 1))
    if not len(of_pair.chi2) or of_pair.chi2[0] > minima.chi2[0] - _SECOND_GAIN:
        return one
    return _with_shared_errors(pair, of_pair)


def _with_shared_errors(problem: Problem, minima: Minima) -> tuple[Problem, Minima]:
    """The problem with errors that rows share added to it, and its minima fitted again.

    The flip chance r differs from field to field, which moves a field's rows by ∂value/∂r times
    its error. The dark spins' exponent d differs from curve to curve, which moves a curve's rows by
    value × d times its relative scatter. Both are known only after a first fit.

    They are taken at the best minimum, and ∂value/∂r is a backward difference. A curve is the rows
    of one field and coherence. Each field and each curve gets a column (rows,) that is zero outside
    it, and the columns join those of the shared references.
    """
    data = problem.observations
    rows = data.rows.settings
    assert rows.played is not None
    trials = dict(problem.table.trials(minima.theta[:1]))
    values = problem.forward.stated.trying(trials)
    flip_chance = electron.electron_value(values, "flip_chance")
    dark_kHz = electron.electron_value(values, "dark_spread_kHz")
    (fitted,) = problem.forward.predict(trials)
    (weaker,) = problem.forward.predict(
        trials | {("source", "flip_chance"): flip_chance - _FLIP_STEP}
    )
    of_flip = (fitted - weaker) / _FLIP_STEP * rows.played["radio_flip_err"]
    of_dark = _DARK_SCATTER * fitted * electron.dark_exponents(rows, dark_kHz)[:, 0]  # one trial
    curves = len(WEIGHTS) * rows.field + rows.coherence  # one number for each field and coherence
    columns = [
        of_flip[:, None] * (rows.field[:, None] == np.unique(rows.field)),
        of_dark[:, None] * (curves[:, None] == np.unique(curves)),
        *([] if data.reference_errors is None else [data.reference_errors]),
    ]
    wider = dataclasses.replace(data, reference_errors=np.hstack(columns))
    again = Problem(problem.experiment, wider, problem.table)
    return again, distinct(
        again,
        *polish(again, minima.theta, iterations=_REFIT_ITERATIONS, tolerance=_REFIT_TOLERANCE),
    )
