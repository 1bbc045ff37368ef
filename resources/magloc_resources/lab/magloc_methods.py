"""A qudi generate method that turns one MagLoc program into pulse blocks.

All branches and references follow each other in one waveform, so all get the same sweeps.
"""

import json
from typing import Any

from qudi.logic.pulsed.pulse_objects import PredefinedGeneratorBase, PulseBlock, PulseBlockEnsemble
from qudi.logic.pulsed.sampling_functions import SamplingFunctions

_BEFORE_LASER_S = 20e-9
_LEAST_SAMPLES_A_PERIOD = 2.2


def branch_order(program: dict[str, Any]) -> list[int]:
    """The branch before each laser pulse. One that wants more shots comes more often."""
    shots = [max(branch["shots"], 1) for branch in program["branches"]]
    repeats = [min(round(each / min(shots)), 20) for each in shots]
    return [k for turn in range(max(repeats)) for k, own in enumerate(repeats) if turn < own]


class MagLocGenerator(PredefinedGeneratorBase):
    def generate_magloc(self, name: str = "magloc", program_json: str = "{}") -> tuple[Any, ...]:
        """One entry of a MagLoc file's "programs". `rabi_periods_s` in it gives each qubit's Rabi
        period at the generator's microwave amplitude; left out, both take the generator's own."""
        program, block = json.loads(program_json), PulseBlock(name=name)
        if not self.microwave_channel.startswith("a"):
            raise ValueError("a digital microwave channel has no frequency and no phase")
        order = branch_order(program)
        if self.sync_channel:
            block.append(self._get_sync_element())
        for index in order:
            self._add_branch(block, program, program["branches"][index])
            block.append(self._get_laser_gate_element(length=self.laser_length, increment=0))
            block.append(self._get_delay_gate_element())
            block.append(self._get_idle_element(length=self.wait_time, increment=0))
        ensemble = PulseBlockEnsemble(name=name, rotating_frame=True)
        ensemble.append((block.name, 0))
        ensemble.measurement_information = {
            "alternating": False,
            "laser_ignore_list": [],
            "controlled_variable": list(range(len(order))),
            "units": ("", ""),
            "labels": ("Laser pulse", "Signal"),
            "number_of_lasers": len(order),
            "counting_length": self._get_ensemble_count_length(ensemble, [block]),
            "branch_order": order,
        }
        return [block], [ensemble], []

    def _add_branch(self, block: Any, program: dict[str, Any], branch: dict[str, Any]) -> None:
        zero_s, now_s = block.init_length_s, 0.0
        frequencies_MHz = branch.get("frequency_MHz", program["frequency_MHz"])
        periods_s = program.get("rabi_periods_s", [self.rabi_period] * 2)
        for qubit, start_ns, length_ns, angle_deg, phase_deg in branch["pulses"]:
            start_s, length_s = 1e-9 * start_ns, 1e-9 * length_ns
            if start_s - now_s > 1e-13:
                block.append(self._get_idle_element(length=start_s - now_s, increment=0))
            frequency_Hz = 1e6 * frequencies_MHz[int(qubit) - 1]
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
            block.append(self._element(length_s, tones))
            now_s = start_s + length_s
        block.append(self._get_idle_element(length=_BEFORE_LASER_S, increment=0))

    def _element(self, length_s: float, tones: list[tuple[float, float, float]]) -> Any:
        settings, channel = self.pulse_generator_settings, self.microwave_channel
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
