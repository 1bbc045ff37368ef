"""A bench behind a pulser's outputs. It sees only run lengths, and the generators' settings.

Each output reaches the sample after its own delay, and I and Q pass a 50 MHz filter. What comes
through each switch is played on `real_lab`'s pair. The NVs drift out of focus.
"""

import numpy as np
from real_lab import LINES_S
from scipy import signal

HANN_WIDTH = np.sqrt(1 / 12 - 1 / (2 * np.pi**2))  # its standard deviation, over its length
FILTER = signal.bessel(2, 50 / 500, norm="mag")
FILTER_DELAY_NS, FULL_VOLTS, OUT_OF_FOCUS_S = 4, 0.5, 2400
#: How it is really wired, in MagLoc's words.
WIRING = {
    "laser": 4,
    "gate": 0,
    "sync": 7,
    "tone_1": 1,
    "tone_2": 3,
    "radio": 2,
    "phase_90": 5,
    "phase_180": 6,
    "laser_delay_ns": 640,
    "gate_delay_ns": 20,
    "mixer_delay_ns": 34,
    "switch_delays_ns": (12, 46, 20),
}


def sampled(runs, delay_ns, length_ns):
    """At the sample, once every ns. Sweeps follow each other, so the end comes round."""
    durations_ns, levels = np.transpose(runs or [(length_ns, 0)])
    levels = np.repeat(levels.astype(np.float32), durations_ns.astype(int))
    return np.roll(np.pad(levels, (0, length_ns - len(levels)), "edge"), delay_ns)


def windows(level):
    return np.flatnonzero(np.diff(level > 0.5, prepend=False, append=False)).reshape(-1, 2)


class WiredLab:
    def __init__(self, lab):
        self.lab, self.tones, self.refocuses, self._focused_at_s = lab, {}, 0, -600.0

    def set_field(self, field_mT):
        self.lab.set_field(field_mT)

    def set_tone(self, tone, frequency_MHz, rabi_MHz):
        self.tones[tone] = frequency_MHz, rabi_MHz

    def refocus(self):
        self.refocuses, self._focused_at_s = self.refocuses + 1, self.lab.clock_s

    def measure_lines(self, _):
        """For a test that need not wait for ODMR."""
        self._focused_at_s += LINES_S
        return self.lab.rng.normal(self.lab.lines_MHz(), 0.1), 0.1

    def play(self, digital, analog, sweeps):
        """Each gate's photons. `digital` and `analog` hold each output's run lengths."""
        length_ns = int(max(sum(ns for ns, _ in runs) for runs in digital.values()))

        def output(name, delay_ns):
            return sampled(digital.get(WIRING[name]), delay_ns, length_ns)

        laser, gate = (output(name, WIRING[f"{name}_delay_ns"]) for name in ("laser", "gate"))
        if analog:
            i, q = (
                sampled(analog[k], WIRING["mixer_delay_ns"] - FILTER_DELAY_NS, length_ns)
                for k in (0, 1)
            )
            mixer = signal.lfilter(*FILTER, i + 1j * q) / FULL_VOLTS
        else:
            bits = [output(f"phase_{deg}", WIRING["mixer_delay_ns"]) for deg in (90, 180)]
            mixer = signal.lfilter(
                *FILTER, np.roll(1j ** bits[0] * (1 - 2 * bits[1]), -FILTER_DELAY_NS)
            )
        pulses, is_square = [], True
        for tone, (name, delay_ns) in enumerate(
            zip(("tone_1", "tone_2", "radio"), WIRING["switch_delays_ns"], strict=True), 1
        ):
            for first, end in windows(output(name, delay_ns)):
                size, times_ns = np.abs(mixer[first:end]) + 1e-9, np.arange(first, end) + 0.5
                centre_ns, area = np.average(times_ns, weights=size), mixer[first:end].sum()
                spread_ns = np.sqrt(np.average((times_ns - centre_ns) ** 2, weights=size))
                is_square &= size.min() > 0.5 * size.max()
                angle_deg = 0.36 * self.tones.get(tone, (0, 0))[1] * abs(area)
                pulses.append(
                    [centre_ns, tone, end - first, spread_ns, angle_deg, np.angle(area, True)]
                )
        lights, seconds = windows(laser), 1e-9 * length_ns * sweeps
        photons = self._photons(np.reshape(sorted(pulses), (-1, 6)), lights, is_square, seconds)
        # Only the first 300 ns of a laser pulse tell the spin. The rest is as bright as level 0.
        found = []
        for first, end in windows(gate):
            early = np.clip(
                np.minimum(end, lights[:, 0] + 300) - np.maximum(first, lights[:, 0]), 0, None
            )
            found.append(
                (early @ photons + (laser[first:end].sum() - early.sum()) * photons.max(initial=0))
                / 300
            )
        away_s = max(self.lab.clock_s - seconds / 2 - self._focused_at_s, 0)
        return self.lab.rng.poisson(
            sweeps * np.array(found) * np.exp(-((away_s / OUT_OF_FOCUS_S) ** 2))
        )

    def _photons(self, pulses, lights, is_square, seconds):
        """Of one shot, before each laser pulse."""
        branches, order = {}, []
        for own in np.split(pulses, np.searchsorted(pulses[:, 0], lights[:, 0]))[:-1]:
            centres_ns, tones, widths_ns, spreads_ns, angles_deg, phases_deg = own.T
            lengths_ns = widths_ns if is_square else np.rint(spreads_ns / HANN_WIDTH)
            starts_ns = (centres_ns - centres_ns[:1] + 200 - lengths_ns / 2).round(1)
            table = np.column_stack(
                [tones, starts_ns, lengths_ns, angles_deg.round(1), phases_deg.round(1) % 360]
            )
            order.append(branches.setdefault(table.tobytes(), (len(branches), table))[0])
        tables = [table for _, table in branches.values()]
        # A row has a reference beside its equally long branches. The first two are opposite.
        long = [k for k, table in enumerate(tables) if len(table) > 2]
        is_row = 1 < len(long) < len(tables) and len({len(tables[k]) for k in long}) == 1
        weights = dict(zip(long, [1, -1] + [0.5] * len(tables), strict=False)) if is_row else {}
        program = {
            "field_mT": list(self.lab._asked_mT),
            "frequency_MHz": [
                self.tones.get(k, (9000 * k,))[0] for k in range(1, 3 + (3 in pulses[:, 1]))
            ],
            "shape": "square" if is_square else "hann",
            "branches": [
                {"pulses": t.tolist(), "weight": weights.get(k, 0)} for k, t in enumerate(tables)
            ],
        }
        return (
            self.lab.light(self.lab.pair_during(seconds), program)[order] if order else np.zeros(0)
        )


class StandInStreamer:
    """It takes the makers' own `Sequence`, and is the counter too. It connects to nothing."""

    def __init__(self, wired):
        self.wired, self.counts, self._state = wired, [], None

    def stream(self, sequence, runs, final):
        durations_ns, masks, *analog = np.transpose(sequence.getData())
        digital = {k: list(zip(durations_ns, masks >> k & 1, strict=True)) for k in range(8)}
        analog = [list(zip(durations_ns, each / 0x7FFF, strict=True)) for each in analog]
        has_analog = any(level for own in analog for _, level in own)
        assert not has_analog or all(
            np.cumsum(durations_ns)[:-1][np.diff([v for _, v in own]) != 0].max() % 8 == 0
            for own in analog[:1]
        )
        self.counts = self.wired.play(digital, dict(enumerate(analog)) if has_analog else {}, runs)

    def hasFinished(self):
        return True

    def constant(self, state):
        self._state = state.getData()

    def refocus(self):
        if self._state[0] >> WIRING["laser"] & 1:  # in the dark it finds nothing
            self.wired.refocus()


def streamer_bridge(folder, lab):
    """As `magloc plugins` writes it and a lab fills it in, and the bench behind it."""
    import importlib
    import sys

    from magloc_app.lab_side import write_lab_side

    write_lab_side(folder)
    sys.path.insert(0, str(folder))
    try:
        for name in ("streamer_bridge", "magloc_serving", "magloc_odmr", "magloc_sequence"):
            sys.modules.pop(name, None)
        bridge = importlib.import_module("streamer_bridge")
    finally:
        sys.path.remove(str(folder))
    device = StandInStreamer(wired := WiredLab(lab))
    bridge.streamer, bridge.refocus = lambda: device, device.refocus
    bridge.set_field, bridge.set_tone = wired.set_field, wired.set_tone
    bridge.start_counting, bridge.read_counts = lambda gates: None, lambda: device.counts
    return bridge, wired
