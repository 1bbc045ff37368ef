"""Puts what was fitted in a lab's file into the setup, as one step to undo."""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from magloc_app.state.document import Document, NotedLine, Project
from magloc_core.model import (
    NITROGEN_LABELS,
    PULSE_SHAPES,
    Experiment,
    Path,
    all_replaced,
    counted,
    short,
    with_doubtful_field,
    with_error,
)
from magloc_core.physics import FieldFit, fields_from_lines
from magloc_core.simulation import with_simulated_lines
from magloc_core.solve import Inspection

_MOST_CHOICES = 8
#: Indices among a spectrum's centres, for an NV's lower and upper line. None if it lacks that one.
Pick = tuple[int | None, int | None]


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _known_lines(project: Project, field: int) -> dict[tuple[int, int], NotedLine]:
    """The field's own lines and those noted for it, by NV and side."""
    own = project.experiment.fields[field]
    lines = {
        (nv, side): NotedLine(field, nv, side, line_MHz, own.odmr_err_MHz)
        for nv, pair in enumerate(own.odmr_MHz or ())
        for side, line_MHz in enumerate(pair)
    }
    return lines | {(n.qubit, n.side): n for n in project.noted_lines if n.field == field}


def line_choices(project: Project, found: Inspection, field: int, qubit: int) -> dict[Pick, str]:
    """The likeliest first: those nearest to where the stated field puts this NV's lines.

    Two rules go before that. Lines that the other NV has taken come last. And each NV's lines lie
    around those of any NV that sees less of the field, so the outermost two belong together.
    """
    experiment = project.experiment
    centres_MHz = found.centres_MHz or ()
    lined = with_simulated_lines(experiment.with_real_nvs(), [field], None, False)
    expected_MHz = np.array(lined.fields[field].odmr_MHz)[qubit]
    is_upper = [bool(each > expected_MHz.mean()) for each in centres_MHz]
    lowers, uppers = (
        [k for k, own in enumerate(is_upper) if own == side] for side in (False, True)
    )
    lacking: list[int | None] = [None]
    picks = list(itertools.product(lowers or lacking, uppers or lacking))

    def miss_MHz(pick: Pick) -> float:
        """An NV's two lines lie evenly about D, even if the field is not as it was stated."""
        misses = [
            centres_MHz[k] - own for k, own in zip(pick, expected_MHz, strict=True) if k is not None
        ]
        return float(np.abs(misses).sum() + 5 * abs(sum(misses)) * (len(misses) == 2))

    nested = set(zip(lowers, reversed(uppers), strict=False)) if len(lowers) == len(uppers) else ()
    taken_MHz = [each.MHz for each in _known_lines(project, field).values() if each.qubit != qubit]

    def rank(pick: Pick) -> tuple[bool, bool, float]:
        is_taken = any(round(centres_MHz[k], 3) in taken_MHz for k in pick if k is not None)
        return is_taken, pick not in nested, miss_MHz(pick)

    return {
        pick: " and ".join(f"{centres_MHz[k]:.2f}" for k in pick if k is not None) + " MHz"
        for pick in sorted(picks, key=rank)[:_MOST_CHOICES]
    }


def use_lines(document: Document, found: Inspection, pick: Pick, field: int, qubit: int) -> str:
    """A field takes its four lines together. Until all are known, they are only noted."""
    project, experiment = document.project, document.experiment
    lines = _known_lines(project, field)
    for side, k in enumerate(pick):
        if k is not None and found.centres_MHz and found.centres_MHz_error:
            line_MHz, error_MHz = round(found.centres_MHz[k], 3), found.centres_MHz_error[k]
            lines[qubit, side] = NotedLine(field, qubit, side, line_MHz, _rounded(error_MHz, 2))
    noted = [each for each in project.noted_lines if each.field != field]
    changes: dict[Path, Any] = {}
    if lacking := 4 - len(lines):
        noted += lines.values()
        said = f"Noted. Field {field + 1} still lacks {counted(lacking, 'line')} of its four."
    else:
        changes["fields", field, "odmr_MHz"] = [[lines[nv, s].MHz for s in (0, 1)] for nv in (0, 1)]
        error_MHz = changes["fields", field, "odmr_err_MHz"] = max(
            n.error_MHz for n in lines.values()
        )
        experiment = with_doubtful_field(experiment, field)
        said = f"Field {field + 1} has its four lines, each ± {short(error_MHz)} MHz."
    if found.nitrogen and experiment.qubits[qubit].is_spin_1:
        changes["qubits", qubit, "nitrogen"] = found.nitrogen
        said += f" NV {qubit + 1} has {NITROGEN_LABELS[found.nitrogen]}."
    changed = project.with_experiment(all_replaced(experiment, changes))
    document.commit(
        dataclasses.replace(changed, noted_lines=tuple(noted)), "Use a spectrum's lines"
    )
    return said


def field_found(experiment: Experiment, field: int) -> FieldFit | None:
    """What a field's four lines say of it, if it has them."""
    return next((fit for fit in fields_from_lines(experiment) if fit.field == field + 1), None)


def adopt_fields(document: Document, fits: Iterable[FieldFit]) -> None:
    """Makes the strengths and directions that the lines show the stated ones."""
    changes: dict[Path, Any] = {}
    for fit in (each for each in fits if each.fits):
        changes["fields", fit.field - 1, "direction"] = np.round(fit.direction, 5)
        changes["fields", fit.field - 1, "strength_mT"] = round(fit.strength_mT, 4)
    document.set_experiment(all_replaced(document.experiment, changes), "Set the fields")


def use_t2(document: Document, found: Inspection, qubit: int) -> str:
    t2_us, exponent = _rounded(found.t2_us or 0, 4), _rounded(found.t2_exponent or 0, 3)
    values = {
        "t2_us": (t2_us, found.t2_us_error),
        "t2_exponent": (exponent, found.t2_exponent_error),
    }
    changes: dict[Path, Any] = {("qubits", qubit, name): own[0] for name, own in values.items()}
    errors = {f"qubit.{qubit + 1}.{name}": _rounded(own[1] or 0, 2) for name, own in values.items()}
    experiment = all_replaced(document.experiment, changes).with_uncertainties(errors)
    document.set_experiment(experiment, "Use an echo's T₂")
    return (
        f"NV {qubit + 1} has T₂ = {with_error(t2_us, found.t2_us_error or 0)} µs. More pulses "
        "usually lengthen it: state that as T₂ growth, in the Sensor panel."
    )


def use_rabi(document: Document, found: Inspection) -> str:
    """A shaped pulse with the same peak is longer, by the ratio of its peak to its mean.

    The length is rounded up to the clock, since a shorter pulse would need a stronger drive.
    """
    experiment, period_ns = document.experiment, found.rabi_period_ns or 0
    shape = PULSE_SHAPES[experiment.control.shape]
    peak = float(shape.envelope(np.array([0.5]))[0]) if experiment.plays_programs else 1.0
    length_ns = _rounded(peak * period_ns / 2, 3)
    step_ns = experiment.readout.clock_step_ns
    if experiment.plays_programs:
        length_ns = round(step_ns * math.ceil(round(length_ns / step_ns, 6)), 6)
    changes: dict[Path, Any] = {("readout", "pulse_length_ns"): length_ns}
    if experiment.plays_programs:
        changes["control", "drive_err"] = min(
            _rounded((found.rabi_period_ns_error or 0) / period_ns, 1), 0.2
        )
    document.set_experiment(all_replaced(experiment, changes), "Use a Rabi period")
    shaped = f", since it is a {shape.label} pulse with that peak" if peak > 1 else ""
    clocked = (
        f" That is rounded up to the clock of {short(step_ns)} ns." * experiment.plays_programs
    )
    drive = " The fit's error is now the drive's." * experiment.plays_programs
    return f"A π pulse now lasts {short(length_ns)} ns{shaped}.{clocked}{drive}"
