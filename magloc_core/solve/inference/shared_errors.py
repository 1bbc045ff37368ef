"""Errors that move several rows together: a field's drives and lines, and shared references."""

from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.measurements import DRIFT_CAUSES, Settings


def drift_columns(settings: Settings, value: Array, chi: Array) -> tuple[Array, list[str]]:
    """How one standard error of each cause in each field moves each row, and the causes."""
    assert settings.played is not None
    of_background, of_chi = settings.played["drifts"].swapaxes(0, 1)
    own = value[:, None] * (of_background - chi[:, None] * of_chi)
    fields = np.unique(settings.field)
    columns = (own[:, None] * (settings.field[:, None] == fields)[..., None]).reshape(len(own), -1)
    is_felt = columns.any(axis=0)
    return columns[:, is_felt], np.tile(DRIFT_CAUSES, len(fields))[is_felt].tolist()


@dataclass(frozen=True, eq=False)
class SharedErrors:
    columns: Array  # (rows, errors)
    causes: list[str]  # of each column; empty for a reference, and those come last
    #: misses @ decorrelation are independent, each with its row's own error.
    decorrelation: Array

    @classmethod
    def of(
        cls, settings: Settings, value: Array, chi: Array, error: Array, references: Array | None
    ) -> "SharedErrors":
        """`error` and `references` may have further rows after those of the settings."""
        columns, causes = drift_columns(settings, value, chi)
        columns = np.pad(columns, [(0, len(error) - len(settings)), (0, 0)])
        if references is not None:
            columns, causes = np.hstack([columns, references]), causes + [""] * references.shape[1]
        modes, sizes, _ = np.linalg.svd(columns / error[:, None], full_matrices=False)
        whitening = np.eye(len(error)) - (modes * (1 - (1 + sizes**2) ** -0.5)) @ modes.T
        return cls(columns, causes, whitening * error / error[:, None])
