"""Sweeps that repeat one another, and their mean."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from magloc_core.model.basics import InputError, Notice
from magloc_core.model.measurements import Sweep

_MOST_SCATTER = 1.35  # times the noise, between traces that are the same


def _share_settings(sweeps: Sequence[Sweep]) -> bool:
    settings = {(s.field, s.coherence, s.pulses, s.shift_deg, s.field_mT) for s in sweeps}
    return len(settings) == 1 and all(np.array_equal(s.tau_ns, sweeps[0].tau_ns) for s in sweeps)


def are_repeats(sweeps: Sequence[Sweep], file_name: str) -> bool:
    """Whether they differ by no more than their noise and their brightness, and name no NV."""
    labels = (sweep.origin[len(file_name) :] for sweep in sweeps)
    if not _share_settings(sweeps) or len(sweeps[0]) < 8:
        return False
    if any(re.search(r"(?i)(?<![a-z])(nv|qubit|sample)", label) for label in labels):
        return False
    values = np.array([sweep.value / (np.abs(sweep.value).mean() or 1) for sweep in sweeps])
    misses = values - values.mean(axis=0)
    return all(
        np.std(miss) <= _MOST_SCATTER * np.std(np.diff(miss)) / 2**0.5 + 1e-12 for miss in misses
    )


def averaged(sweeps: Sequence[Sweep], origin: str) -> Sweep:
    if not _share_settings(sweeps):
        raise InputError("its sweeps differ in τ or in their setting, so they cannot be averaged")
    first, values = sweeps[0], np.array([sweep.value for sweep in sweeps])
    errors = [sweep.error for sweep in sweeps if sweep.error is not None]
    notice = Notice("averaged", f"{origin}: its {len(sweeps)} repeats are averaged.")
    return dataclasses.replace(
        first,
        value=values.mean(axis=0),
        error=np.linalg.norm(errors, axis=0) / len(sweeps) if len(errors) == len(sweeps) else None,
        origin=origin,
        rows_off=frozenset().union(*(sweep.rows_off for sweep in sweeps)),
        notices=(*(each for each in first.notices if each.code != "several_sweeps"), notice),
    )
