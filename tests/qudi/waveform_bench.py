"""Hardware modules for qudi, in qudi's environment: a counter that sees only the samples.

It reads the pulses back out of the loaded waveform. The test, in MagLoc's environment, plays them
on its bench and answers through a file.
"""

import json
import time
from pathlib import Path

import numpy as np
from qudi.core.configoption import ConfigOption
from qudi.core.connector import Connector
from qudi.hardware.dummy.pulser_dummy import PulserDummy
from qudi.interface.fast_counter_interface import FastCounterInterface
from scipy.signal import hilbert

HANN_WIDTH = np.sqrt(1 / 12 - 1 / (2 * np.pi**2))  # its standard deviation, over its length
LIGHT_DELAY_S, BRIGHT_FOR_S = 500e-9, 300e-9


class RecordingPulser(PulserDummy):
    mail = ConfigOption("mail", constructor=lambda text: Path(text))

    def on_activate(self):
        super().on_activate()
        self.sample_rate, self.samples = 8e9, {}
        self.activation_config = self.get_constraints().activation_config["config4"]
        self.channel_states = {name: name in self.activation_config for name in self.channel_states}

    def write_waveform(self, name, analog_samples, digital_samples, **more):
        self.samples = dict(list(self.samples.items())[-1:]) | {
            name: analog_samples | digital_samples
        }
        return super().write_waveform(name, analog_samples, digital_samples, **more)

    def load_waveform(self, load_dict):
        if (self.mail / "refuse-to-load").exists():
            return self.current_loaded_assets
        return super().load_waveform(load_dict)

    def pulser_on(self):
        self.current_status = 1  # without the dummy's second of sleep
        (self.mail / "pulser-is-on").touch()

    def pulser_off(self):
        (self.mail / "pulser-is-on").unlink(missing_ok=True)
        return super().pulser_off()


def pulses_in(volts, rate_Hz):
    """Each Hann pulse's centre and length in ns, area in V ns, MHz, and phase at its centre."""
    (live,) = np.nonzero(volts)
    found, step_ns = [], 1e9 / rate_Hz
    for run in np.split(live, 1 + np.flatnonzero(np.diff(live) > 40)) if len(live) else []:
        signal = hilbert(np.pad(volts[run[0] : run[-1] + 1].astype(float), 200))
        size, time_ns = np.abs(signal), (run[0] - 200 + np.arange(len(signal))) * step_ns
        (strong,) = np.nonzero(size > 0.1 * size.max())
        gaps = np.flatnonzero(np.diff(strong) > 1)
        cuts = [strong[k] + size[strong[k] : strong[k + 1]].argmin() for k in gaps]
        for own in np.split(np.arange(len(signal)), cuts):
            weight = size[own] * (size[own] > 2e-4 * size.max())
            centre_ns = np.average(time_ns[own], weights=weight)
            spread_ns = np.sqrt(np.average((time_ns[own] - centre_ns) ** 2, weights=weight))
            turn = np.angle(np.vdot(signal[own[:-1]], signal[own[1:]])) / step_ns
            phase = np.angle(np.sum(signal[own] * np.exp(-1j * turn * (time_ns[own] - centre_ns))))
            area = weight.sum() * step_ns
            found.append([centre_ns, spread_ns / HANN_WIDTH, area, 500 * turn / np.pi, phase])
    return found


class WaveformCounter(FastCounterInterface):
    pulser = Connector(interface="PulserInterface")
    mail = ConfigOption("mail", constructor=lambda text: Path(text))
    gated = ConfigOption("gated", default=True)

    def on_activate(self):
        self.trace, self.sweeps = None, 0

    def on_deactivate(self):
        self.stop_measure()

    def configure(self, bin_width_s, record_length_s, number_of_gates=0):
        self.bin_s, self.bins = bin_width_s, round(record_length_s / bin_width_s)
        return bin_width_s, record_length_s, number_of_gates

    def start_measure(self):
        pulser = self.pulser()
        (waveform,) = pulser.get_loaded_assets()[0].values()
        channels, rate_Hz = pulser.samples[waveform.rsplit("_", 1)[0]], pulser.sample_rate
        volts = channels["a_ch1"] * pulser.amplitude_dict["a_ch1"] / 2
        lasers = np.flatnonzero(np.diff(channels["d_ch1"].astype(np.int8)) > 0) + 1
        slots = [pulses_in(each, rate_Hz) for each in np.split(volts, lasers)[:-1]]
        (self.mail / "pulses.part").write_text(json.dumps(slots))
        (self.mail / "pulses.part").rename(self.mail / "pulses.json")
        while not (answer := self.mail / "counts.json").exists():
            time.sleep(0.01)
        self.sweeps, counts = json.loads(answer.read_text())
        answer.unlink()
        self.trace = np.zeros((len(lasers), self.bins) if self.gated else self.bins, np.int64)
        for index, count in enumerate(counts):
            start_s = LIGHT_DELAY_S + (0 if self.gated else lasers[index] / rate_Hz)
            first, end = np.rint(np.array([start_s, start_s + BRIGHT_FOR_S]) / self.bin_s).astype(
                int
            )
            own = self.trace[index] if self.gated else self.trace
            own[first:end] = np.diff(np.linspace(0, count, end - first + 1).astype(np.int64))
            own[end + 1 : end + 200] = own[first]  # the rest of the laser pulse tells nothing

    def get_data_trace(self):
        return self.trace, {"elapsed_sweeps": self.sweeps, "elapsed_time": None}

    def stop_measure(self):
        self.sweeps = 0

    def is_gated(self):
        return self.gated

    def get_binwidth(self):
        return self.bin_s

    def get_status(self):
        return 2 if self.sweeps else 1

    def get_constraints(self):
        return {"hardware_binwidth_list": [4e-9]}

    pause_measure = continue_measure = stop_measure
