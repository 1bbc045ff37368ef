"""Hardware modules for qudi, in qudi's environment: a counter that sees only the samples.

It reads the pulses back out of the loaded waveform. The test, in MagLoc's environment, plays them
on its bench and answers through a file.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pulsestreamer as stand_in
from qudi.core.configoption import ConfigOption
from qudi.core.connector import Connector
from qudi.hardware.dummy.microwave_dummy import MicrowaveDummy
from qudi.hardware.dummy.pulser_dummy import PulserDummy
from qudi.interface.fast_counter_interface import FastCounterInterface
from qudi.logic.scanning_optimize_logic import ScanningOptimizeLogic
from scipy.signal import hilbert

HANN_WIDTH = np.sqrt(1 / 12 - 1 / (2 * np.pi**2))  # its standard deviation, over its length
LIGHT_DELAY_S, BRIGHT_FOR_S = 500e-9, 300e-9


class RecordingPulser(PulserDummy):
    mail = ConfigOption("mail", constructor=lambda text: Path(text))

    def on_activate(self):
        super().on_activate()
        self.sample_rate, self.samples = 8e9, {}
        self.activation_config = self.get_constraints().activation_config["config0"]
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


class QuickSource(MicrowaveDummy):
    """Without the dummy's seconds of sleep."""

    def cw_on(self):
        self.module_state.lock()

    def off(self):
        self.module_state.unlock()


class Clock:
    """Lab time passes at once here. While the counter counts, each look at the clock finds it a
    tenth further on."""

    ahead_s, began_s, last_s, is_racing, real = 0.0, 0.0, 0.0, False, time.monotonic

    @classmethod
    def now(cls):
        is_watched = sys._getframe(1).f_code.co_name == "_counted"
        if cls.is_racing and is_watched:
            cls.ahead_s += 0.1 * max(cls.real() + cls.ahead_s - cls.began_s, 0.01)
            cls.last_s = cls.real() + cls.ahead_s
        return cls.real() + cls.ahead_s


time.monotonic = Clock.now


def asked(mail, question):
    """The test's answer."""
    (mail / "question.part").write_text(json.dumps(question))
    (mail / "question.part").rename(mail / "question.json")
    while not (path := mail / "answer.json").exists():
        time.sleep(0.002)
    answer = json.loads(path.read_text())
    path.unlink()
    return answer


class QuickOptimizer(ScanningOptimizeLogic):
    """It tells the test that it has been started, and whether the laser was on."""

    mail = ConfigOption("mail", constructor=lambda text: Path(text))
    scans = ConfigOption("scans", default=False)

    def start_optimize(self):
        asked(self.mail, {"refocus": stand_in.PulseStreamer.playing})
        if self.scans:
            self._scan_frequency = dict.fromkeys("xyz", 1000)
            self._scan_resolution = self._back_scan_resolution = dict.fromkeys("xyz", 8)
            super().start_optimize()


class Counter(FastCounterInterface):
    """With a FastComTec's habits: bins in steps of 3.2 ns, and a count of gates for its sweeps."""

    pulser = Connector(interface="PulserInterface")
    sources = ConfigOption("sources", default=[])
    mail = ConfigOption("mail", constructor=lambda text: Path(text))
    gated = ConfigOption("gated", default=True)

    def on_activate(self):
        self.trace, self.sweeps = None, 0

    def on_deactivate(self):
        self.stop_measure()

    def get_constraints(self):
        return {"hardware_binwidth_list": [3.2e-9 * 2**k for k in range(8)]}

    def configure(self, bin_width_s, record_length_s, number_of_gates=0):
        self.bins = round(record_length_s / bin_width_s)
        self.bin_s = 3.2e-9 * 2 ** int(np.log2(bin_width_s / 3.2e-9) + 1e-9)
        return self.bin_s, self.bins * self.bin_s, number_of_gates

    def start_measure(self):
        pulser, self.trace = self.pulser(), None
        if isinstance(pulser, RecordingPulser):
            self.question, self.sweep_s, self.gates_s = self._of_waveform(pulser)
        else:
            self.question, self.sweep_s, self.gates_s = self._of_run_lengths(pulser._seq.digital)
        Clock.began_s, Clock.is_racing = Clock.now(), True

    def _of_waveform(self, pulser):
        waveform, *_ = pulser.get_loaded_assets()[0].values()
        channels, rate_Hz = pulser.samples[waveform.rsplit("_", 1)[0]], pulser.sample_rate
        lasers, gates = (
            np.flatnonzero(np.diff(channels[name].astype(np.int8), prepend=0) > 0)
            for name in ("d_ch1", "d_ch2")
        )
        slots = [[] for _ in lasers]
        for name in ("a_ch1", "a_ch2"):
            volts = channels[name] * pulser.amplitude_dict[name] / 2
            for index, own in enumerate(np.split(volts, lasers)[:-1]):
                slots[index] += [[*each, name] for each in pulses_in(own, rate_Hz)]
        return {"slots": slots}, len(volts) / rate_Hz, gates / rate_Hz

    def _of_run_lengths(self, digital):
        modules = self._qudi_main.module_manager.modules
        sources = [modules[name].instance for name in self.sources]
        tones = [[s.cw_frequency, s.cw_power, s.module_state() != "idle"] for s in sources]
        return {"digital": digital, "tones": tones}, 1e-9 * sum(ns for ns, _ in digital[0]), None

    def get_data_trace(self):
        self.sweeps, Clock.is_racing = int((Clock.last_s - Clock.began_s) / self.sweep_s), False
        counts = asked(self.mail, dict(self.question, sweeps=self.sweeps))
        trace = np.zeros((len(counts), self.bins) if self.gated else self.bins, np.int64)
        for index, count in enumerate(counts):
            start_s = LIGHT_DELAY_S + (0 if self.gated else self.gates_s[index])
            first = round(start_s / self.bin_s)
            end, own = (
                first + round(BRIGHT_FOR_S / self.bin_s),
                trace[index] if self.gated else trace,
            )
            own[first:end] = np.diff(np.linspace(0, count, end - first + 1).astype(np.int64))
            own[end : end + 60] = own[first]  # the rest of the laser pulse tells nothing
        return trace, {"elapsed_sweeps": self.sweeps * len(counts), "elapsed_time": None}

    def stop_measure(self):
        self.sweeps = 0

    def is_gated(self):
        return self.gated

    def get_binwidth(self):
        return self.bin_s

    def get_status(self):
        return 2 if self.sweeps else 1

    pause_measure = continue_measure = stop_measure
