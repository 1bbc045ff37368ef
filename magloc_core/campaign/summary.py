"""What a run has learnt of its bench, for its status and for the window."""

from collections.abc import Iterator

import numpy as np

from magloc_core.campaign.calibrating import USABLE_COUPLING
from magloc_core.campaign.curves import Measured
from magloc_core.campaign.evidence import Evidence
from magloc_core.campaign.fields import MeasuredField
from magloc_core.model.basics import Array, Notice, no_progress
from magloc_core.model.measurements import PAIR_SCALE, CountTable, Settings
from magloc_core.model.wording import listed
from magloc_core.physics.forward import ForwardModel, Rows
from magloc_core.physics.readout import qubit_decay
from magloc_core.planning.next_step.belief import Belief
from magloc_core.pulses.counts import played_rows
from magloc_core.solve.traces.fitting import Curve

#: A value, and the curve that it came from if it has one of its own.
Finding = tuple[Measured, Curve | None]
_DRAWN_POINTS = 60  # of a fitted decay
_DRAWN_REACH = 1.2  # times the longest blank, so that the line runs on past the last point
_NO_TIME = "No lab time was left to measure the calibrations again. Give the run more."
_CHECKS = {
    "lines": "the lines",
    "drive": "both drives",
    "coupling": "the pair's coupling",
    "rows": "the pair's scale",
}


def field_findings(evidence: Evidence) -> Iterator[Finding]:
    if evidence.g_factor is not None:
        yield evidence.g_factor
    for field in evidence.numbered_fields:
        for qubit, drive in enumerate(field.drives, 1):
            yield Measured("drive", drive.gain, drive.error, field.number, qubit), drive.curve
            yield Measured("light_step", drive.step, drive.step_error, field.number, qubit), None
        if (radio := field.radio_drive) is not None:
            yield Measured("radio_drive", radio.value, radio.error, field.number), radio.curve
        own = field.field
        found = field.coupling
        if found is not None and found.error_kHz <= USABLE_COUPLING * found.kHz:
            coupling = Measured("pair_coupling_kHz", found.kHz, found.error_kHz, field.number)
            yield coupling, found.curve
        elif own.pair_coupling_kHz is not None:  # which the lab gave
            value_kHz = abs(own.pair_coupling_kHz)
            error_kHz = own.pair_coupling_err_kHz
            yield Measured("pair_coupling_kHz", value_kHz, error_kHz, field.number), None
        if len(field.visits) > 1:
            yield _drift(field)


def _drift(field: MeasuredField) -> Finding:
    """The largest shift of either NV's ODMR line since the first visit, in MHz and with its sign.

    Its error is that of the first visit and that of the visit with this shift, in quadrature. The
    curve has that NV's shift at every visit. In place of a fit it draws a staircase, which holds
    each shift until the next visit, as the microwave tone did.
    """
    hours = np.array([visit.lab_time_s for visit in field.visits]) / 3600
    errors_MHz = np.array([visit.error_MHz for visit in field.visits])
    shifts_MHz = np.array([visit.shifts_MHz for visit in field.visits])  # (visits, 2 NVs)
    visit, qubit = np.unravel_index(np.abs(shifts_MHz).argmax(), shifts_MHz.shape)
    own_MHz = shifts_MHz[:, qubit]
    error_MHz = float(np.hypot(errors_MHz[0], errors_MHz[visit]))
    curve = Curve(
        title=f"Line of NV {qubit + 1}",
        x_label="Lab time (h)",
        y_label="Shift (MHz)",
        x=hours,
        y=own_MHz,
        error=errors_MHz,
        fit_x=np.repeat(hours, 2)[1:],
        fit_y=np.repeat(own_MHz, 2)[:-1],
    )
    largest_MHz = float(own_MHz[visit])
    return Measured("line_drift_MHz", largest_MHz, error_MHz, field.number, int(qubit) + 1), curve


@np.errstate(all="ignore")
def blank_findings(evidence: Evidence, belief: Belief) -> Iterator[Finding]:
    """The pair's scale and each T2, if it is fitted along with the position and has blanks.

    Each value is the posterior's, and comes with a curve of its blanks. For a blank that reads W,
    and for which the posterior predicts W_fit on average,

        point = W / W_fit × the fitted scale, or the fitted T2 decay

    So a point is the coherence with all else that the fit puts into that blank divided out, and its
    error is scaled alike. The scale comes from the two-qubit blanks, and is drawn against the
    field's number. A run for an electron has no such findings.
    """
    for table in () if evidence.stated.seeks_electron else evidence.measurements().parts:
        assert isinstance(table, CountTable) and table.error is not None
        if not table.used.any():
            return
        rows = played_rows(belief.experiment, table, no_progress)
        model = ForwardModel(belief.experiment, Rows.of_coherences(rows), belief.ranges)
        predicted = model.predict(belief.trials).mean(axis=0)
        ratio, error = (each[table.used] / predicted for each in (table.value, table.error))
        if PAIR_SCALE in belief.table.parameters and (own := rows.is_blank & rows.is_gated).any():
            scale = _fitted(belief, PAIR_SCALE, "pair_scale")
            curve = Curve(
                title="Two-qubit blanks",
                x_label="Field",
                y_label="Scale",
                x=rows.field[own],
                y=scale.value * ratio[own],
                error=scale.value * error[own],
                fit_x=np.array([0.5, rows.field.max() + 0.5]),
                fit_y=np.full(2, scale.value),
            )
            yield scale, curve
        for qubit in (0, 1):
            own = rows.is_blank & (rows.coherence == qubit)
            key = f"qubit.{qubit + 1}.t2_us"
            if key in belief.table.parameters and own.any():
                curve = _decay_curve(model, belief, qubit, rows[own], ratio[own], error[own])
                yield _fitted(belief, key, "t2_us", qubit + 1), curve


def _fitted(belief: Belief, key: str, quantity: str, qubit: int | None = None) -> Measured:
    """The posterior's mean and standard deviation. If its samples are alike, the prior's error."""
    values = belief.table.values(key, belief.theta)
    error = float(values.std()) or float(np.max(belief.table.parameters[key].error or 0))
    return Measured(quantity, float(values.mean()), error, None, qubit)


def _decay_curve(
    model: ForwardModel, belief: Belief, qubit: int, rows: Settings, ratio: Array, error: Array
) -> Curve:
    """One NV's blanks against their length T, with the posterior's mean exp(−(T/(T2 nˢ))^p).

    `qubit` counts from 0. `ratio` and `error`, each (blanks,), are a blank's measured value and its
    error over the predicted value. Both are multiplied by the mean decay at the blank's own T and
    pulse count n. The line takes n = T/τ with the blanks' mean τ, so a blank with another τ may lie
    beside it though it fits.
    """
    values = model.stated.trying(belief.trials)

    def kept(duration_ns: Array, pulses: Array) -> Array:
        return np.exp(-qubit_decay(values, qubit, 1e-9 * duration_ns, pulses)).mean(axis=1)

    fine_ns = np.linspace(0, _DRAWN_REACH * rows.duration_ns.max(), _DRAWN_POINTS)
    expected = kept(rows.duration_ns, rows.pulses)
    return Curve(
        title=f"Blanks of NV {qubit + 1}",
        x_label="Length of the train (µs)",
        y_label="Coherence",
        x=1e-3 * rows.duration_ns,
        y=expected * ratio,
        error=expected * error,
        fit_x=1e-3 * fine_ns,
        fit_y=kept(fine_ns, fine_ns / rows.tau_ns.mean()),
    )


def checks_notice(evidence: Evidence) -> Notice:
    """What the run measured again before it gave up."""
    done = []
    if evidence.stated.seeks_electron:
        seen = "no longer shows" if evidence.is_bleached else "still shows"
        is_checked = evidence.is_bleached or evidence.rounds_of_checks
        message = f"The run played an echo again, which {seen} the electron."
        return Notice("calibrations_checked", message if is_checked else _NO_TIME)
    for purpose, name in _CHECKS.items():
        numbers = sorted({f.number for f, own in evidence.checked if own == purpose and f.number})
        if numbers:
            fields = "field" if len(numbers) == 1 else "fields"
            done.append(f"{name} in {fields} {listed(numbers, conjunction='and')}")
    if done:
        message = f"The run measured again {'; '.join(done)}. That did not mend the fit."
    elif evidence.rounds_of_checks:
        message = (
            f"The run measured {listed(_CHECKS.values(), conjunction='and')} again after "
            f"{evidence.rounds_of_checks} earlier misfits, but the misfit has come back."
        )
    else:
        message = _NO_TIME
    return Notice("calibrations_checked", message)
