"""Pictures of pulse programs, and of where the nitrogen is quiet."""

import numpy as np

from magloc_app.viewmodels.shapes import (
    BLUE,
    GREEN,
    PURPLE,
    QUBIT_COLOURS,
    VERMILLION,
    Chart,
    ColourScale,
    Heat,
    Series,
)
from magloc_core.model import PULSE_SHAPES, Array, Experiment, Program, Settings, short
from magloc_core.planning import SurvivalMap
from magloc_core.pulses import envelope, peak_rabi_MHz, playable_sweep

_POINTS_A_PULSE = 21
_CHANNELS = {
    "sync": ("Sync", "faint"),
    "laser": ("Laser", GREEN),
    "gate": ("Gate", "ink"),
    "tone_1": ("NV 1", QUBIT_COLOURS[0]),
    "tone_2": ("NV 2", QUBIT_COLOURS[1]),
    "radio": ("Radio", PURPLE),
    "i": ("I", BLUE),
    "q": ("Q", VERMILLION),
    "phase_90": ("90°", BLUE),
    "phase_180": ("180°", VERMILLION),
}
_MOST_NAMED = 12  # pulses in view


def branch_name(program: Program, index: int) -> str:
    branch = program.branches[index]
    role = f"weight {branch.weight:+g}".replace("-", "−")
    if not branch.weight:
        with_pulses = "without the radio" if program.has_radio else "dark reference"
        role = with_pulses if len(branch.pulses) else "bright reference"
    return f"Branch {index + 1}: {role}"


def timeline_chart(
    program: Program, branch_index: int, window_us: tuple[float, float] | None
) -> Chart:
    """Each qubit's envelope. In a window with few pulses, each is named by its angle and phase."""
    branch = program.branches[branch_index]
    qubits, starts_ns, lengths_ns, angles_deg, phases_deg = branch.pulses.T
    end_us = max(1e-3 * branch.duration_ns, 0.1)
    low_us, high_us = window_us or (-0.01 * end_us, 1.01 * end_us)
    peaks_MHz = np.array([peak_rabi_MHz(program.shape, *p) for p in branch.pulses[:, 2:4].tolist()])
    top_MHz = np.abs(peaks_MHz).max(initial=1e-9)
    middles_us = 1e-3 * (starts_ns + lengths_ns / 2)
    is_seen = (middles_us > low_us) & (middles_us < high_us)
    parts = np.linspace(0, 1, 2 if PULSE_SHAPES[program.shape].is_flat else _POINTS_A_PULSE)
    outline = np.pad(envelope(program.shape, parts) / envelope(program.shape, np.array(0.5)), 1)
    series = []
    for qubit, colour in enumerate((*QUBIT_COLOURS, PURPLE)[: len(program.frequency_MHz)]):
        own, floor = qubits == qubit + 1, 1.0 - qubit
        times_us = 1e-3 * (starts_ns[own, None] + lengths_ns[own, None] * np.pad(parts, 1, "edge"))
        heights = floor + 0.7 * peaks_MHz[own, None] / top_MHz * outline
        x = np.concatenate([[0], times_us.ravel(), [end_us]])
        series.append(
            Series(x, np.pad(heights.ravel(), 1, constant_values=floor), colour, size=1.2)
        )
        if is_seen.sum() <= _MOST_NAMED and (named := own & is_seen).any():
            names = tuple(map(_pulse_name, angles_deg[named], phases_deg[named]))
            tops = floor + 0.7 * peaks_MHz[named] / top_MHz
            series.append(Series(middles_us[named], tops, colour, style="dot", size=3, names=names))
    tones = enumerate(zip(("NV 1", "NV 2", "Radio"), program.frequency_MHz, strict=False))
    ticks = tuple((1.35 - row, f"{name}\n{tone_MHz:.1f} MHz") for row, (name, tone_MHz) in tones)
    return Chart(
        branch_name(program, branch_index),
        "Time (µs)",
        "Drive",
        tuple(series),
        x_range=(low_us, high_us),
        y_range=(1.85 - len(ticks), 2.0),
        y_ticks=ticks,
        note=f"peak Rabi frequency {short(top_MHz, 3)} MHz" if len(qubits) else "no pulses",
    )


def channels_chart(
    experiment: Experiment,
    program: Program,
    branch_index: int,
    window_us: tuple[float, float] | None,
) -> Chart:
    """One whole sweep. The view starts on a branch, from the laser before it to its own."""
    sweep, series, ticks = playable_sweep(experiment, program), [], []
    for row, (name, runs) in enumerate(sweep.channels.items()):
        durations_ns, levels = np.transpose(runs)
        times_us = 1e-3 * np.repeat(np.append(0, np.cumsum(durations_ns)), 2)[1:-1]
        is_analog, (label, colour) = name in ("i", "q"), _CHANNELS[name]
        heights = 0.35 + 0.4 * levels / experiment.wiring.iq_volts if is_analog else 0.7 * levels
        series.append(Series(times_us, np.repeat(heights, 2) - row, colour, size=1.2))
        output = f"A{'iq'.index(name)}" if is_analog else getattr(experiment.wiring, name)
        ticks.append((0.35 - row, f"{label} ({output})"))
    place = sweep.order.index(branch_index)
    first_us, last_us = (1e-3 * each for each in sweep.gates_ns[place : place + 2])
    return Chart(
        f"One sweep of {short(1e-3 * sweep.length_ns, 3)} µs, with {len(sweep.gates_ns)} readings",
        "Time (µs)",
        "Output",
        tuple(series),
        x_range=window_us or (first_us - 1, last_us + 1e-3 * experiment.wiring.laser_ns + 1),
        y_range=(0.8 - len(ticks), 1.0),
        y_ticks=tuple(ticks),
        note=branch_name(program, branch_index).lower(),
    )


def _pulse_name(angle_deg: float, phase_deg: float) -> str:
    angle = {90: "π/2", 180: "π"}.get(int(angle_deg) if angle_deg.is_integer() else 0)
    return f"{angle or f'{angle_deg:g}°'}, {phase_deg:g}°"


def survival_chart(
    found: SurvivalMap, qubits: list[int], pulses: str, chosen: Settings | None
) -> Chart:
    x, y = found.strengths_mT, found.spacings_ns
    kept = np.prod(np.maximum(found.kept[qubits], 0), axis=0)

    def inside(tau_ns: Array) -> Array:
        return np.where((tau_ns >= y[0]) & (tau_ns <= y[-1]), tau_ns, np.nan)

    series = []
    for qubit in qubits:
        lines = np.pad(inside(found.resonances_ns[qubit]), [(0, 0), (0, 1)], constant_values=np.nan)
        along = np.tile(np.append(x, np.nan), len(lines))
        if np.isfinite(lines).any():
            label = f"NV {qubit + 1}'s nitrogen"
            series.append(
                Series(along, lines.ravel(), QUBIT_COLOURS[qubit], label, "dash", size=1.2)
            )
    series.append(Series(x, found.dip_ns, VERMILLION, "The source's dip", size=2.5))
    if chosen is not None and len(chosen):
        tau_ns = np.unique(chosen.tau_ns)
        at = np.full(len(tau_ns), found.strength_mT)
        series.append(Series(at, tau_ns, "#E040C0", "The plan's settings", "dot", size=11))
    whose = "both NVs" if len(qubits) > 1 else f"NV {qubits[0] + 1}"
    return Chart(
        f"What {pulses} leave of {whose}, with no source",
        "Field strength (mT)",
        "τ (ns)",
        tuple(series),
        Heat(x, y, kept, ColourScale("Coherence that survives", 0, 1)),
    )
