"""An experiment's numbers as arrays, some of them replaced by many trial values at once.

In the forward model every array's last axis counts the trials. It has length 1 for a value that
is the same in all of them, so that whatever depends only on such values is computed once.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import unit
from magloc_core.model.schema import Path, value_at

#: Trial values by their path in the experiment: (trials,), or (3, trials) for a vector.
Trials = Mapping[Path, Array]


class Values:
    """Looks up an experiment's numbers by their path, with a last axis for the trials."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self._stated: dict[Path, Array] = {}
        self._trials: Trials = {}

    def trying(self, trials: Trials) -> "Values":
        other = Values(self.experiment)
        other._stated = self._stated
        other._trials = trials
        return other

    def tried(self, *path: str | int) -> Array | None:
        return self._trials.get(path)

    def has(self, *path: str | int) -> bool:
        return path in self._trials or value_at(self.experiment, path) is not None

    def __call__(self, *path: str | int) -> Array:
        """The value at a path. Directions have unit length."""
        if path in self._trials:
            return self._trials[path]
        if path not in self._stated:
            value = value_at(self.experiment, path)
            value = unit(value) if path[-1] in ("axis", "direction") else np.array(value, float)
            self._stated[path] = value[..., None]
        return self._stated[path]


def stacked(arrays: Iterable[Array]) -> Array:
    """Along a new first axis, whether or not each one varies between the trials."""
    rows = list(arrays)
    result = np.empty((len(rows), *rows[0].shape[:-1], max(row.shape[-1] for row in rows)))
    for index, row in enumerate(rows):
        result[index] = row
    return result
