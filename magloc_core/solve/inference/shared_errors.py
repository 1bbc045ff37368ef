"""Errors that move several rows together: a field's drives and lines, and shared references."""

from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.measurements import DRIFT_CAUSES, IDLE_DRIFT, LINE_ERROR, Settings


def drift_columns(settings: Settings, value: Array, chi: Array) -> tuple[Array, list[str]]:
    """How one standard error of each independent cause moves each row, and the causes.

    A row's value is background × exp(−χ). A cause that changes the background by the share b and χ
    by the share c moves it by value × (b − χ c). The result has the shape (rows, errors).

    Errors of line are new in each visit to a field, and reach a row by the share of its shots that
    was played in that visit. The other errors are new in each field.

    So there is a column for each field, visit and cause, in that order. An error that is new only
    in each field is booked wholly to the first visit.

    The idle NV's line moves each row in a way of its own. So a column for each row follows, with
    the move times √Σ share² over the row's visits. Columns that move no row are dropped.
    """
    assert settings.played is not None
    of_background, of_chi = settings.played["drifts"].swapaxes(0, 1)  # b and c, (rows, causes)
    moves = value[:, None] * (of_background - chi[:, None] * of_chi)  # (rows, causes)
    visit_shares = settings.played["visit_shares"]  # (rows, visits)
    of_idle = moves[:, IDLE_DRIFT] * np.linalg.norm(visit_shares, axis=1)
    moves[:, IDLE_DRIFT] = 0
    last_visit = np.flatnonzero(visit_shares.any(axis=0)).max(initial=0)
    visit_shares = visit_shares[:, : last_visit + 1]
    is_first_visit = np.arange(visit_shares.shape[1]) == 0
    is_by_visit = np.array(DRIFT_CAUSES) == LINE_ERROR
    shares = np.where(is_by_visit, visit_shares[..., None], is_first_visit[:, None])
    is_in_field = settings.field[:, None] == np.unique(settings.field)
    # The axes are r for rows, f for fields, v for visits and c for causes.
    columns = np.einsum("rf,rvc,rc->rfvc", is_in_field, shares, moves).reshape(len(moves), -1)
    is_felt = columns.any(axis=0)
    causes = np.resize(DRIFT_CAUSES, len(is_felt))  # repeated for each field and visit
    disturbed = np.flatnonzero(of_idle)
    own_columns = of_idle[:, None] * (np.arange(len(moves))[:, None] == disturbed)
    return (
        np.hstack([columns[:, is_felt], own_columns]),
        causes[is_felt].tolist() + [LINE_ERROR] * len(disturbed),
    )


@dataclass(frozen=True, eq=False)
class SharedErrors:
    """The rows' covariance is diag(error²) + columns @ columnsᵀ."""

    columns: Array  # (rows, errors)
    causes: list[str]  # of each column; empty for a reference, and those come last
    #: residuals @ decorrelation are independent, each with its row's own error.
    decorrelation: Array

    @classmethod
    def of(
        cls, settings: Settings, value: Array, chi: Array, error: Array, references: Array | None
    ) -> "SharedErrors":
        """The `drift_columns`, and then the columns of `references` (rows, references).

        `error` and `references` may have further rows after those of the settings, which no drift
        moves.

        With columns / error = U S Vᵀ, the residuals over their errors have the covariance
        1 + U S² Uᵀ. Its inverse square root whitens them:

            W = 1 − U [1 − (1 + S²)^(−1/2)] Uᵀ

        The decorrelation diag(1/error) W diag(error), of the shape (rows, rows), then gives each
        row its own error back.
        """
        columns, causes = drift_columns(settings, value, chi)
        columns = np.pad(columns, [(0, len(error) - len(settings)), (0, 0)])
        if references is not None:
            columns = np.hstack([columns, references])
            causes = causes + [""] * references.shape[1]
        modes, singular, _ = np.linalg.svd(columns / error[:, None], full_matrices=False)
        whitening = np.eye(len(error)) - (modes * (1 - (1 + singular**2) ** -0.5)) @ modes.T
        return cls(columns, causes, whitening * error / error[:, None])
