"""A paragraph on how one result was reached, to start a paper's methods from."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from magloc_app.viewmodels.tables import count_text
from magloc_core.campaign import RunRecord
from magloc_core.model import (
    CITATION,
    LINE_SHAPES,
    NITROGEN_LABELS,
    PULSE_SHAPES,
    SPECIES_LABELS,
    VERSION,
    Array,
    CoherenceTable,
    CountTable,
    Experiment,
    FactorTable,
    Settings,
    Source,
    Surface,
    Sweep,
    counted,
    duration,
    listed,
    short,
)
from magloc_core.solve import Localization


def _data(result: Localization) -> str:
    parts = [part for part in result.measurements.parts if getattr(part, "enabled", True)]

    def rows(kind: type) -> int:
        return sum(int(part.used.sum()) for part in parts if isinstance(part, kind))

    counts = {
        "coherence": rows(CoherenceTable),
        "set": rows(FactorTable),
        "τ sweep": sum(isinstance(part, Sweep) for part in parts),
    }
    kinds = [
        counted(n, noun) + (" of attenuation factors" if noun == "set" else "")
        for noun, n in counts.items()
        if n
    ]
    fields = counted(len(result.observations.fields_used), "magnetic field")
    origin = ", simulated" if result.measurements.simulated else ""
    return f"The data were {listed(kinds, conjunction='and')} in {fields}{origin}."


def _model(experiment: Experiment) -> str:
    real = sum(qubit.is_spin_1 for qubit in experiment.qubits)
    qubits = (
        "two ideal qubits with fixed axes",
        "one ideal qubit and one spin-1 NV centre",
        "two spin-1 NV centres, whose moments each field tips",
    )[real]
    source, count = experiment.source, experiment.search.sources
    body = "point"
    if source.radius_nm or experiment.is_unknown("source.radius_nm"):
        body = "ellipsoid" if source.shape_spread else "ball"
    species = "" if source.species == "custom" else f"{SPECIES_LABELS[source.species]} "
    bodies = f"one {body}" if count == 1 else counted(count, body)
    sample = f"{bodies} of {species.replace('Electron', 'electron')}spins"
    layer = " above an even layer of spins on the surface" if experiment.surface is not None else ""
    return (
        f"The sensor was modelled as {qubits}. The sample was modelled as "
        f"{sample}"
        f"{layer}, acting as Gaussian noise through the {experiment.coupling.law} law."
    )


def _line(experiment: Experiment, name: str, spins: Source | Surface) -> str:
    shape, key = LINE_SHAPES[spins.line], f"{name}.linewidth_kHz"
    if key in experiment.uncertainties:
        return f"The {name}'s line was {shape}, with a fitted width."
    if not spins.linewidth_kHz:
        return f"The {name}'s line was taken as infinitely narrow."
    return f"The {name}'s line was {shape}, {short(spins.linewidth_kHz)} kHz wide at half height."


def _decay(result: Localization) -> list[str]:
    """What turns factors into coherences."""
    if all(isinstance(part, FactorTable) for part in result.measurements.parts):
        return []
    experiment = result.experiment
    sentences = [_line(experiment, "source", experiment.source)]
    if experiment.surface is not None:
        sentences.append(_line(experiment, "surface", experiment.surface))
    decays = [
        f"qubit {number} as exp(−(T/T₂)^{short(qubit.t2_exponent)})"
        + (f" with T₂ ∝ n^{short(qubit.t2_growth)}" if qubit.t2_growth else "")
        for number, qubit in enumerate(experiment.qubits, 1)
        if qubit.t2_us or experiment.is_unknown(f"qubit.{number}.t2_us")
    ]
    if decays:
        sentences.append(f"Intrinsic decay was modelled for {listed(decays, conjunction='and')}.")
    else:
        sentences.append("The qubits had no decay of their own.")
    if any(qubit.is_spin_1 for qubit in experiment.qubits):
        sentences.append(f"Each π pulse lasted {short(experiment.readout.pulse_length_ns)} ns.")
    if any(isinstance(part, Sweep) for part in result.measurements.parts):
        sentences.append("Each sweep's baseline was fitted along with its dip.")
    return sentences


def _other_inputs(result: Localization) -> list[str]:
    experiment, sentences = result.experiment, []
    if (spectra := result.observations.spectra) is not None:
        kinds = {"ODMR lines": spectra.line_fields, "pair couplings": spectra.coupling_fields}
        given = " and ".join(name for name, fields in kinds.items() if fields)
        sentences.append(f"The {given} counted as data too, and add to the degrees of freedom.")
    if experiment.sensor is not None:
        sentences.append("The qubits' places and their joint errors came from a calibration.")
    parts = result.measurements.parts
    off = sum(len(p.rows_off) if getattr(p, "enabled", True) else len(p) for p in parts)
    if off:
        sentences.append(f"Switched off, and not fitted: {counted(off, 'row')}.")
    changed = [p.origin for p in parts if p.lineage.is_edited or p.lineage.conversions]
    if changed:
        sentences.append(f"Edited or described by the user after reading: {listed(changed, 4)}.")
    return sentences


def _span(values: Array, text: Callable[[Any], str] = short) -> str:
    low, high = text(values.min()), text(values.max())
    return low if low == high else f"{low} to {high}"


def _sequences(result: Localization) -> list[str]:
    """From the rows themselves."""
    parts = result.measurements.parts
    tables = [part for part in parts if isinstance(part, CoherenceTable) and part.used.any()]
    if not tables:
        return []
    rows = Settings.joined(table.settings[table.used] for table in tables)
    played = result.observations.rows.settings.played
    kind = "sequences"
    if played is not None:
        shape = PULSE_SHAPES[result.experiment.control.shape].label
        kind = f"{'DEER echoes' if result.observations.is_deer else 'XY16 trains'} ({shape} pulses)"
    shots = ""
    if (is_known := rows.shots > 0).any():
        shots = f", and {_span(rows.shots[is_known], count_text)} shots each"
    sentences = [
        f"The {kind} had {_span(rows.pulses)} π pulses, spaced by τ = "
        f"{_span(rows.tau_ns, lambda tau_ns: str(round(tau_ns)))} ns{shots}."
    ]
    if played is not None and len(gates_ns := played["gate_ns"][played["gate_ns"] > 0]):
        sentences.append(
            "The two-qubit states were made and read out through the NVs' own coupling, by gates "
            f"of {_span((1e-3 * gates_ns).round(1))} µs."
        )
    return sentences


def _pulses(result: Localization) -> list[str]:
    if not any(isinstance(part, CountTable) for part in result.measurements.parts):
        return []
    experiment = result.experiment
    nuclei = dict.fromkeys(
        NITROGEN_LABELS.get(q.nitrogen or "", "no nitrogen") for q in experiment.qubits
    )
    return [
        "Coherences came from the total light of both NVs, divided by bright and dark references. "
        "Each row's background and response were computed by playing its own pulses on both "
        f"spin-1 NVs, with {listed(nuclei, conjunction='and')}. "
        "The errors of each NV's drive and line, which are new in each field, entered as a "
        "covariance between the rows."
    ]


def _electron(result: Localization) -> list[str]:
    experiment, count = result.experiment, result.experiment.search.sources
    return [
        "The sensor was modelled as two spin-1 NV centres, whose moments each field tips. The "
        f"sample was modelled as {counted(count, 'electron spin')} with g = "
        f"{experiment.source.g_factor:g}, coupled through the {experiment.coupling.law} law.",
        f"In each echo a radio π pulse of {short(experiment.control.radio_pulse_length_ns)} ns "
        f"followed each π pulse of {short(experiment.readout.pulse_length_ns)} ns (DEER). "
        "Each echo was divided by the same echo without the radio, which cancels T₂, the charge "
        "state and the nitrogen. The model holds the electron's T₁, the share of radio "
        "pulses that flip it, and a Gaussian decay from distant dark spins.",
    ]


def _inference(result: Localization) -> str:
    if not result.observations.has_errors:
        return "The data have no errors, so the solutions are least-squares fits without any."
    others = len(result.parameters)
    text = "The position had a uniform prior in the search box"
    if others:
        text += (
            f", and was fitted together with {counted(others, 'other value')}, each with a "
            f"Gaussian "
            "prior of its stated error or a flat one in its stated range"
        )
    text += ". The likelihood is Gaussian in the measured values."
    if result.posterior is not None:
        text += (
            " The posterior was drawn by adaptive importance sampling, with "
            f"{result.posterior.effective_samples:,.0f} effective samples. The position is the "
            f"best "
            "fit, its error the posterior's standard deviation, and each interval the central 95%. "
            "The contours enclose the densest 68% and 95% of the samples."
        )
    return text


#: By the purpose of its requests, what a run measures of its bench.
_CALIBRATIONS = {
    "lines": "the lines again",
    "drive": "each NV's Rabi oscillation",
    "coupling": "the pair's coupling by double resonance",
    "radio_line": "the electron's line",
    "radio_drive": "the electron's Rabi oscillation",
}


def run_methods(record: RunRecord) -> str:
    """From the requests that were answered."""
    answered = Counter(request.get("purpose") for request, result in record.steps() if result)
    done = [
        f"{name} ({counted(answered[purpose], 'time')})"
        for purpose, name in _CALIBRATIONS.items()
        if answered[purpose]
    ]
    calibrations = (
        f" It also measured {listed(done, conjunction='and')}. The errors of these calibrations "
        "are part of the position's error."
    )
    return (
        "MagLoc chose each measurement from the results before it, and measured each field's ODMR "
        f"lines before it compiled the pulses.{calibrations if done else ''} The lab time was "
        f"{duration(record.status.lab_time_s)}, with all calibrations and turns of the magnet. "
        f"The target was {short(record.experiment.plan.target_nm)} nm. It applies to the errors of "
        "x, y and z added in quadrature, as does each single error that is given for the run."
    )


def scan_methods() -> str:
    return (
        f"The scans were made with MagLoc {VERSION}, which extends the method of {CITATION}. "
        "In each view the sensor was moved across a plane normal to the field, and the centre of "
        "the "
        "map's half-turn symmetry gave a Null axis or plane. Those of all views were crossed. "
        "Neither the coupling law nor the source's strength was assumed."
    )


def methods_paragraph(result: Localization) -> str:
    if result.observations.is_deer:
        of_model = _electron(result)
    else:
        of_model = [_model(result.experiment), *_decay(result), *_pulses(result)]
    sentences = [
        f"The position was found with MagLoc {VERSION}, which extends the method of {CITATION}.",
        _data(result),
        *_sequences(result),
        *of_model,
        *_other_inputs(result),
        _inference(result),
    ]
    return " ".join(sentences)
