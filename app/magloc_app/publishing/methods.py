"""A paragraph on how one result was reached, to start a paper's methods from."""

from magloc_core.model import (
    CITATION,
    LINE_SHAPES,
    NITROGEN_LABELS,
    SPECIES_LABELS,
    VERSION,
    CoherenceTable,
    CountTable,
    Experiment,
    FactorTable,
    Source,
    Surface,
    Sweep,
    counted,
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
        stated = " and ".join(name for name, fields in kinds.items() if fields)
        sentences.append(f"The stated {stated} counted as data.")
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


def _pulses(result: Localization) -> list[str]:
    if not any(isinstance(part, CountTable) for part in result.measurements.parts):
        return []
    experiment, control = result.experiment, result.experiment.control
    nuclei = dict.fromkeys(
        NITROGEN_LABELS.get(q.nitrogen or "", "no nitrogen") for q in experiment.qubits
    )
    return [
        "Coherences came from the total light of both NVs, divided by bright and dark references. "
        "Each row's background and response were computed by playing its own pulses on both "
        f"spin-1 NVs, with {listed(nuclei, conjunction='and')}. "
        f"Errors of {100 * control.drive_err:g}% in each "
        f"drive and {control.detuning_err_MHz:g} MHz in each line, new in each field, entered as a "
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


def run_methods(experiment: Experiment) -> str:
    further = (
        "The pair's coupling came from a double-resonance program, and the scale of the two-qubit "
        "rows from rows off the resonance."
    )
    if experiment.seeks_electron:
        further = "It found the electron's line once, and calibrated its pulse in each field."
    return (
        "MagLoc chose each measurement from the results before it. In each field it measured the "
        "ODMR lines and each NV's drive before it compiled the pulses, and it measured the lines "
        f"again on each return. {further} The errors of these calibrations are part of the "
        "position's error. The lab time counts every shot, and the stated times for setting a "
        "field and measuring its lines."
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
        *of_model,
        *_other_inputs(result),
        _inference(result),
    ]
    return " ".join(sentences)
