"""qudi generate methods that turn one MagLoc program into pulse blocks.

All branches and references follow each other in one waveform, so all get the same sweeps. The first
gate of a sweep has no laser.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np
from qudi.logic import magloc_sequence
from qudi.logic.pulsed.pulse_objects import PredefinedGeneratorBase, PulseBlock, PulseBlockEnsemble
from qudi.logic.pulsed.sampling_functions import SamplingFunctions

_BEFORE_LASER_S = 20e-9
_GATE_LEAD_NS = 96  # so that the counter sees the light's edge
_LEAST_SAMPLES_A_PERIOD = 2.2
_RADIO = 3


def _ensemble(block: Any, **facts: Any) -> tuple[Any, ...]:
    """`facts` are the branch before each laser pulse, each gate's start, and a gate's length."""
    ensemble = PulseBlockEnsemble(name=block.name, rotating_frame=True)
    ensemble.append((block.name, 0))
    ensemble.measurement_information = {
        "alternating": False,
        "laser_ignore_list": [0],
        "controlled_variable": list(range(len(facts["branch_order"]))),
        "units": ("", ""),
        "labels": ("Laser pulse", "Signal"),
        "number_of_lasers": len(facts["gates_s"]),
        "counting_length": block.init_length_s,
        **facts,
    }
    return [block], [ensemble], []


class MagLocGenerator(PredefinedGeneratorBase):
    def generate_magloc_channels(
        self, name: str = "magloc", program_json: str = "{}", wiring_json: str = "{}"
    ) -> tuple[Any, ...]:
        """For generators with switches, and with I and Q or phase switches. MagLoc's output 0 is
        d_ch1, I is a_ch1 and Q is a_ch2."""
        wiring, block = json.loads(wiring_json), PulseBlock(name=name)
        sweep = magloc_sequence.sweep_of(json.loads(program_json), wiring, _GATE_LEAD_NS)
        changes_ns, levels = np.array(magloc_sequence.changes_ns(sweep.channels)), {}
        for role, runs in sweep.channels.items():
            channel = {"i": "a_ch1", "q": "a_ch2"}.get(role) or f"d_ch{wiring[role] + 1}"
            if channel not in self.channel_set:
                raise ValueError(
                    f"{role} is on {channel}, which this pulser's module does not have"
                )
            durations_ns, own = np.transpose(runs)
            levels[channel] = own[np.searchsorted(np.cumsum(durations_ns), changes_ns[:-1] + 1e-3)]
        for step, length_ns in enumerate(np.diff(changes_ns).tolist()):
            element = self._get_idle_element(length=1e-9 * length_ns, increment=0)
            for channel, own in levels.items():
                if channel.startswith("d"):
                    element.digital_high[channel] = bool(own[step])
                elif own[step]:
                    element.pulse_function[channel] = SamplingFunctions.DC(float(own[step]))
            block.append(element)
        return _ensemble(
            block,
            branch_order=sweep.order,
            gates_s=[1e-9 * each for each in sweep.gates_ns],
            gate_s=1e-9 * (wiring["laser_ns"] + _GATE_LEAD_NS),
            rabi_MHz=sweep.rabi_MHz,
        )

    def generate_magloc(self, name: str = "magloc", program_json: str = "{}") -> tuple[Any, ...]:
        """For an AWG that makes the microwaves, from one entry of a MagLoc file's "programs".

        `rabi_periods_s` in it gives each tone's Rabi period at the generator's microwave amplitude;
        left out, all take the generator's own. `radio_channel` names the output for qubit 3.
        """
        program, block = json.loads(program_json), PulseBlock(name=name)
        if not self.microwave_channel.startswith("a"):
            raise ValueError("a digital microwave channel needs Pulses ▸ Wiring in MagLoc")
        order, gates_s = magloc_sequence.branch_order(program), []
        if self.sync_channel:
            block.append(self._get_sync_element())
        for index in (None, *order):
            if index is not None:
                self._add_branch(block, program, program["branches"][index])
            gates_s.append(block.init_length_s)
            lit = self._get_laser_gate_element(length=self.laser_length, increment=0)
            if index is None:
                lit.digital_high[self.laser_channel] = lit.laser_on = False
            block.append(lit)
            block.append(self._get_delay_gate_element())
            block.append(self._get_idle_element(length=self.wait_time, increment=0))
        return _ensemble(
            block, branch_order=order, gates_s=gates_s, gate_s=self.laser_length + self.laser_delay
        )

    def _add_branch(self, block: Any, program: dict[str, Any], branch: dict[str, Any]) -> None:
        zero_s, now_s = block.init_length_s, 0.0
        periods_s = program.get("rabi_periods_s", [self.rabi_period] * _RADIO)
        for qubit, start_ns, length_ns, angle_deg, phase_deg in branch["pulses"]:
            start_s, length_s = 1e-9 * start_ns, 1e-9 * length_ns
            if start_s - now_s > 1e-13:
                block.append(self._get_idle_element(length=start_s - now_s, increment=0))
            channel = program.get("radio_channel") if qubit == _RADIO else self.microwave_channel
            if not channel or qubit > len(periods_s):
                raise ValueError("an electron needs a radio_channel, and a third Rabi period")
            frequency_Hz = 1e6 * program["frequency_MHz"][int(qubit) - 1]
            mean_V = (
                self.microwave_amplitude * periods_s[int(qubit) - 1] * angle_deg / 360 / length_s
            )
            # qudi plays a sine, and counts the time from the waveform's start.
            phase_deg += 90 - 360 * frequency_Hz * zero_s
            tones = [(mean_V, frequency_Hz, phase_deg)]
            if program["shape"] == "hann":  # 1 − cos times the carrier is two more tones
                turned_deg = 360 * (zero_s + start_s) / length_s
                tones += [
                    (
                        mean_V / 2,
                        frequency_Hz + sign / length_s,
                        phase_deg + 180 - sign * turned_deg,
                    )
                    for sign in (1, -1)
                ]
            elif program["shape"] != "square":
                raise ValueError(f"qudi's plug-in cannot play {program['shape']} pulses")
            block.append(self._element(channel, length_s, tones))
            now_s = start_s + length_s
        block.append(self._get_idle_element(length=_BEFORE_LASER_S, increment=0))

    def _element(
        self, channel: str, length_s: float, tones: list[tuple[float, float, float]]
    ) -> Any:
        settings = self.pulse_generator_settings
        peak_V, most_V = sum(tone[0] for tone in tones), settings["analog_levels"][0][channel] / 2
        if not 0 < peak_V <= most_V:
            raise ValueError(
                f"a pulse needs {peak_V:.3g} V, but {channel} gives up to {most_V:.3g} V. Check "
                "microwave_amplitude and the Rabi period, or give MagLoc a longer pulse length"
            )
        if _LEAST_SAMPLES_A_PERIOD * max(tone[1] for tone in tones) > settings["sample_rate"]:
            raise ValueError(f"the sample rate is too low for {tones[0][1] / 1e9:.2f} GHz")
        numbers = [x for volts, hertz, degrees in tones for x in (volts, hertz, degrees % 360)]
        shape = SamplingFunctions.Sin if len(tones) == 1 else SamplingFunctions.TripleSinSum
        element = self._get_idle_element(length=length_s, increment=0)
        element.pulse_function[channel] = shape(*numbers)
        return element
