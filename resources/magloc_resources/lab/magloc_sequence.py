"""One sweep of a pulser's channels, from one MagLoc program and the experiment's [wiring].

A sweep has a sync pulse and one gate without the laser, by which a counter's gates can be checked.
Then each branch plays its pulses, and the laser with a gate. Each tone has its own generator and
switch. One pair of I and Q, or of phase switches, serves all tones, since no two pulses overlap.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

TONES = ("tone_1", "tone_2", "radio")
_SYNC_NS, _BEFORE_LASER_NS = 96, 96
_MOST_REPEATS = 20
_SWITCH_MARGIN_NS = 4  # around a shaped pulse, for the tail that the mixer's bandwidth gives it


class Device(NamedTuple):
    name: str
    digital_outputs: int
    clock_ns: float  # of those
    analog_clock_ns: float  # 0 if it has no analog outputs
    most_volts: float
    shortest_pulse_ns: float  # on one digital output
    shortest_step_ns: float  # from any change of any output to the next
    most_steps: float


DEVICES = {
    "pulse_streamer": Device("The Pulse Streamer", 8, 1, 8, 1.0, 3, 0, 2_000_000),
    "pulseblaster": Device("The PulseBlaster", 21, 2, 0, 0.0, 10, 10, 4096),
    "other": Device("The pulser", 64, 1, 1, math.inf, 0, 0, math.inf),
}


class LimitError(ValueError):
    """A device cannot play this. The message names the limit."""


@dataclass
class Sweep:
    order: list[int]  # the branch before each gate but the first
    length_ns: float
    #: By their names in [wiring], and "i" and "q" in volts: lists of (duration in ns, level).
    channels: dict[str, list[tuple[float, float]]]
    #: For each tone, the Rabi frequency that its generator must give through the open switch, with
    #: I at `iq_volts`. It is 0 for a tone that has no pulse.
    rabi_MHz: list[float]
    gates_ns: list[float]  # from the sync pulse's start to each gate's


def branch_order(program: dict[str, Any]) -> list[int]:
    """A branch that wants more shots comes more often, so that all finish together."""
    shots = [max(branch["shots"], 1) for branch in program["branches"]]
    repeats = [min(round(each / min(shots)), _MOST_REPEATS) for each in shots]
    return [k for turn in range(max(repeats)) for k, own in enumerate(repeats) if turn < own]


def sweeps_for(program: dict[str, Any], order: list[int]) -> int:
    """So many give the program its shots in all."""
    return max(math.ceil(sum(each["shots"] for each in program["branches"]) / len(order)), 1)


def sweep_of(program: dict[str, Any], wiring: dict[str, Any], gate_lead_ns: float = 0) -> Sweep:
    """With `gate_lead_ns`, each gate opens so much before the light."""
    device, order = DEVICES[wiring["device"]], branch_order(program)
    _check_mixer(program, wiring, device)
    grid_ns = device.analog_clock_ns if wiring["mixer"] == "iq" else device.clock_ns
    # At the sample, as (start, end, level). Each output then plays earlier by its own delay.
    spans: dict[str, list[tuple[float, float, float]]] = {"sync": [(0, _SYNC_NS, 1)], "laser": []}
    now_ns, pulses = _SYNC_NS + gate_lead_ns + _BEFORE_LASER_NS, []
    spans["gate"] = [(now_ns - gate_lead_ns, now_ns + wiring["gate_ns"], 1)]
    for index in order:
        now_ns = _up(
            now_ns + max(wiring["laser_ns"], wiring["gate_ns"]) + wiring["wait_ns"], grid_ns
        )
        own = [
            (tone, now_ns + start_ns, *rest)
            for tone, start_ns, *rest in program["branches"][index]["pulses"]
        ]
        pulses += own
        now_ns = _up(max((p[1] + p[2] for p in own), default=now_ns) + _BEFORE_LASER_NS, grid_ns)
        spans["laser"].append((now_ns, now_ns + wiring["laser_ns"], 1))
        spans["gate"].append((now_ns - gate_lead_ns, now_ns + wiring["gate_ns"], 1))
    rabi_MHz = _strengths_MHz(pulses, program)
    spans.update(_microwaves(pulses, program["shape"], rabi_MHz, wiring, device, grid_ns))
    delays_ns = {name: _delay_ns(wiring, name) for name in spans}
    # The mixer's outputs keep to their clock, and the others move against them.
    mixer_ns = wiring["mixer_delay_ns"]
    lead_ns = mixer_ns + _up(max(*delays_ns.values(), mixer_ns) - mixer_ns, grid_ns)
    length_ns = _up(now_ns + max(wiring["laser_ns"], wiring["gate_ns"]) + lead_ns + 32, 8 * grid_ns)
    channels = {
        name: _runs(own, lead_ns - delays_ns[name], length_ns) for name, own in spans.items()
    }
    _check_limits(channels, wiring, device)
    after_sync_ns = delays_ns["sync"] - delays_ns["gate"]
    return Sweep(
        order, length_ns, channels, rabi_MHz, [span[0] + after_sync_ns for span in spans["gate"]]
    )


def _up(time_ns: float, grid_ns: float) -> float:
    return grid_ns * math.ceil(time_ns / grid_ns - 1e-9)


def _delay_ns(wiring: dict[str, Any], name: str) -> float:
    if name in TONES:
        return wiring["switch_delays_ns"][TONES.index(name)]
    return wiring.get(f"{name}_delay_ns", wiring["mixer_delay_ns"])


def _check_mixer(program: dict[str, Any], wiring: dict[str, Any], device: Device) -> None:
    if wiring["mixer"] == "iq" and not device.analog_clock_ns:
        raise LimitError(f"{device.name} has no analog outputs for I and Q")
    if wiring["mixer"] == "iq" and wiring["iq_volts"] > device.most_volts:
        raise LimitError(f"{device.name}'s analog range is ±{device.most_volts:g} V")
    if program["shape"] != "square" and (wiring["mixer"] != "iq" or program["shape"] != "hann"):
        raise LimitError(f"This mixer cannot shape {program['shape']} pulses. Use square ones")


def _peak_MHz(length_ns: float, angle_deg: float, shape: str) -> float:
    return (2 if shape == "hann" else 1) * angle_deg / 0.36 / length_ns


def _strengths_MHz(pulses: list[Any], program: dict[str, Any]) -> list[float]:
    return [
        max(
            (_peak_MHz(p[2], p[3], program["shape"]) for p in pulses if p[0] == tone + 1), default=0
        )
        for tone in range(len(program["frequency_MHz"]))
    ]


def _microwaves(
    pulses: list[Any],
    shape: str,
    rabi_MHz: list[float],
    wiring: dict[str, Any],
    device: Device,
    grid_ns: float,
) -> dict[str, list[tuple[float, float, float]]]:
    """The spans of each tone's switch, and of the mixer."""
    mixer = ("i", "q") if wiring["mixer"] == "iq" else ("phase_90", "phase_180")
    spans: dict[str, list[tuple[float, float, float]]] = {
        name: [] for name in (*TONES[: len(rabi_MHz)], *mixer)
    }
    settle_ns = max(wiring["settle_ns"], device.shortest_step_ns)
    gaps_ns = [b[1] - a[1] - a[2] for a, b in zip(pulses, pulses[1:])]
    room_ns = (min(gaps_ns, default=math.inf) - device.shortest_pulse_ns) / 2
    margin_ns = int(min(max(room_ns, 0), _SWITCH_MARGIN_NS)) if shape == "hann" else 0
    free_ns = 0.0  # from when the mixer may change
    for tone, start_ns, length_ns, angle_deg, phase_deg in pulses:
        end_ns, share = (
            start_ns + length_ns,
            _peak_MHz(length_ns, angle_deg, shape) / rabi_MHz[int(tone) - 1],
        )
        spans[TONES[int(tone) - 1]].append((start_ns - margin_ns, end_ns + margin_ns, 1))
        levels = _mixer_levels(share, phase_deg, wiring)
        if shape == "hann":
            steps = _hann_steps(start_ns, length_ns, grid_ns, device)
        else:  # the mixer holds its levels until the next pulse needs others
            change_ns = grid_ns * math.floor((start_ns - settle_ns) / grid_ns + 1e-9)
            if change_ns < free_ns - 1e-6:
                needed_ns = settle_ns + grid_ns - device.clock_ns
                raise LimitError(f"The mixer's settling time needs a least gap of {needed_ns:g} ns")
            steps = [(change_ns, math.inf, 1.0)]
        for name, level in zip(mixer, levels):
            spans[name] += [
                (first, last, round(height * level, 5)) for first, last, height in steps
            ]
        free_ns = end_ns
    return spans


def _mixer_levels(share: float, phase_deg: float, wiring: dict[str, Any]) -> tuple[float, float]:
    if wiring["mixer"] == "iq":
        volts, phase = share * wiring["iq_volts"], math.radians(phase_deg)
        return volts * math.cos(phase), volts * math.sin(phase)
    if share < 0.999 or phase_deg % 90:
        raise LimitError("Switches have one strength for each tone, and phases in steps of 90°")
    half_turns, quarter_turns = divmod(int(phase_deg % 360 // 90), 2)
    return quarter_turns, half_turns


def _hann_steps(
    start_ns: float, length_ns: float, step_ns: float, device: Device
) -> list[tuple[float, float, float]]:
    count = round(length_ns / step_ns)
    if not (_is_on(start_ns, step_ns) and _is_on(length_ns, step_ns) and count > 1):
        raise LimitError(f"{device.name}'s analog clock of {step_ns:g} ns must be the clock step")
    return [
        (
            start_ns + k * step_ns,
            start_ns + (k + 1) * step_ns,
            math.sin(math.pi * (k + 0.5) / count) ** 2,
        )
        for k in range(count)
    ]


def _is_on(time_ns: float, clock_ns: float) -> bool:
    return abs(time_ns / clock_ns - round(time_ns / clock_ns)) < 1e-6


def _runs(
    spans: list[tuple[float, float, float]], shift_ns: float, length_ns: float
) -> list[tuple[float, float]]:
    """A span ends where the next one starts, if not before. A channel ends low, since a pulser
    holds its last level."""
    edges: dict[float, float] = {0: 0}
    ends_ns = [span[0] + shift_ns for span in spans[1:]] + [length_ns - 32]
    for (start_ns, end_ns, level), latest_ns in zip(spans, ends_ns):
        edges[round(start_ns + shift_ns, 6)] = level
        edges[round(min(end_ns + shift_ns, latest_ns), 6)] = 0
    runs: list[tuple[float, float]] = []
    for start_ns, end_ns in zip(edges, [*list(edges)[1:], length_ns]):
        is_same = bool(runs) and runs[-1][1] == edges[start_ns]
        duration_ns = round(end_ns - start_ns + (runs.pop()[0] if is_same else 0), 6)
        runs.append((int(duration_ns) if _is_on(duration_ns, 1) else duration_ns, edges[start_ns]))
    return runs


def changes_ns(channels: dict[str, list[tuple[float, float]]]) -> list[float]:
    """Each time at which any channel changes, with the sweep's start and its end."""
    times_ns = {0.0}
    for runs in channels.values():
        now_ns = 0.0
        for duration_ns, _ in runs:
            now_ns = round(now_ns + duration_ns, 6)
            times_ns.add(now_ns)
    return sorted(times_ns)


def _check_limits(
    channels: dict[str, list[tuple[float, float]]], wiring: dict[str, Any], device: Device
) -> None:
    digital = [name for name in channels if name not in ("i", "q")]
    for name in digital:
        if wiring[name] >= device.digital_outputs:
            raise LimitError(
                f"{device.name} has the digital outputs 0 to {device.digital_outputs - 1}, "
                f"but {name} is on {wiring[name]}"
            )
        if sharing := [
            other for other in digital if other != name and wiring[other] == wiring[name]
        ]:
            raise LimitError(f"{name} and {sharing[0]} are both on output {wiring[name]}")
        durations_ns = [duration_ns for duration_ns, _ in channels[name]]
        if not all(_is_on(each, device.clock_ns) for each in durations_ns):
            raise LimitError(
                f"{device.name}'s clock of {device.clock_ns:g} ns cannot time {name}. "
                "Check the clock step and the delays"
            )
        if (shortest_ns := min(durations_ns[1:], default=math.inf)) < device.shortest_pulse_ns:
            raise LimitError(
                f"{device.name}'s shortest pulse is {device.shortest_pulse_ns:g} ns, but {name} "
                f"needs {shortest_ns:g} ns. Widen the least gap"
            )
    times_ns = changes_ns(channels)
    steps_ns = [later - earlier for earlier, later in zip(times_ns, times_ns[1:])]
    if min(steps_ns) < device.shortest_step_ns:
        raise LimitError(
            f"{device.name}'s shortest instruction is {device.shortest_step_ns:g} ns, but one "
            f"needs {min(steps_ns):g} ns. Widen the least gap, or match the delays"
        )
    if len(steps_ns) > device.most_steps:
        raise LimitError(
            f"{device.name}'s memory holds {device.most_steps:,} steps, but this "
            f"needs {len(steps_ns):,}. Allow fewer pulses"
        )
