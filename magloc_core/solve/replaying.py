"""A second fit of photon counts, after their programs were played with the first fit's sample."""

import dataclasses

import numpy as np

from magloc_core.model.basics import InputError, Progress
from magloc_core.model.geometry import as_vector
from magloc_core.model.schema import replaced
from magloc_core.physics.sample import SOURCE_POSITION
from magloc_core.pulses.remainder import remainders
from magloc_core.solve.inference.minima import Minima, distinct
from magloc_core.solve.inference.polish import polish
from magloc_core.solve.inference.problem import Problem


def replayed(problem: Problem, minima: Minima, progress: Progress) -> tuple[Problem, Minima]:
    """The problem with corrected data, and its minima, polished from the old ones.

    The model takes a row as background × exp(−χ). A row's remainder is what a simulation of its
    pulses with the fitted sample gives beyond that, and it is subtracted from the measured value.
    Rival fits predict nearly the same factors, so the best one's remainders serve for all.
    """
    data = problem.observations
    if not data.programs or not len(minima.chi2):
        return problem, minima
    try:
        fitted = problem.experiment_at(minima.theta[0])
        if problem.sources:
            fitted = replaced(fitted, SOURCE_POSITION, as_vector(minima.theta[0, :3]))
    except InputError:  # such as qubits that coincide
        return problem, minima
    rows = np.flatnonzero(data.rows.settings.is_played)
    value = data.value.copy()
    value[rows] -= remainders(
        problem.experiment, fitted, data.programs, data.rows.settings[rows], progress
    )
    again = Problem(problem.experiment, dataclasses.replace(data, value=value), problem.table)
    return again, distinct(again, *polish(again, minima.theta, iterations=30))
