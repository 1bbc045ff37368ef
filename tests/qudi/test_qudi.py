"""The plug-ins on the real qudi, headless. `python3 run.py qudi` makes its environment."""

import contextlib
import itertools
import json
import os
import shutil
import socket
import subprocess
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from electron_lab import ElectronLab, told_of_electron
from plain_pulsers import SWITCHES, wired_as
from real_lab import TURN_S, Faults, RealLab
from run_lab import told
from support import codes
from wired_lab import WIRING, WiredLab

import magloc_core as ml
from magloc_app.lab_side import write_lab_side

TRUTH = (0.8, -1.4, 5.6)
TURN_V_NS = 0.1 * 100  # the sample configuration's amplitude, times its Rabi period
RABI_MHZ_AT_0_DBM = 10.0  # likewise
SCANNER = """
    scanner:
        module.Class: 'dummy.scanning_probe_dummy.ScanningProbeDummy'
        options:
            position_ranges: {x: [0, 2.0e-6], y: [0, 2.0e-6], z: [-1.0e-6, 1.0e-6]}
            frequency_ranges: {x: [1, 5000], y: [1, 5000], z: [1, 1000]}
            resolution_ranges: {x: [1, 100], y: [1, 100], z: [2, 100]}
            position_accuracy: {x: 0.1e-9, y: 0.1e-9, z: 0.1e-9}
    source_for_nv_1: {module.Class: 'waveform_bench.QuickSource'}
    source_for_nv_2: {module.Class: 'waveform_bench.QuickSource'}
"""
OPTIMIZER = """logic:
    scanning_probe_logic:
        module.Class: 'scanning_probe_logic.ScanningProbeLogic'
        connect: {{scanner: 'scanner'}}
    scanning_optimize_logic:
        module.Class: 'waveform_logic.QuickOptimizer'
        connect: {{scan_logic: 'scanning_probe_logic'}}
        options: {{mail: '{mail}', scans: {scans}}}
"""
HOOKS = {
    "field": "def set_field(field_mT):\n    asked(MAIL, {'field_mT': field_mT})\n",
    "lines": "def measure_lines(_):\n    return asked(MAIL, {'lines': True})\n",
}


class Diamond:
    """Answers the stand-in hardware's questions from the test bench."""

    def __init__(self, mail, lab):
        self.mail, self.wired = mail, WiredLab(lab)

    def serve(self, stop):
        while not stop.wait(0.002):
            if (path := self.mail / "question.json").exists():
                question = json.loads(path.read_text())
                path.unlink()
                text = json.dumps(self.answer(**question), default=lambda each: each.tolist())
                (self.mail / "answer.part").write_text(text)
                (self.mail / "answer.part").rename(self.mail / "answer.json")

    def answer(self, field_mT=None, lines=None, refocus=None, slots=None, digital=None, **more):
        if field_mT:
            return self.wired.set_field(field_mT)
        if lines:
            return self.wired.measure_lines(None)
        if slots:
            return [0, *self.wired.lab.rng.poisson(more["sweeps"] * self.light(slots))]
        if digital:
            for tone, (hertz, power_dBm, is_on) in enumerate(more["tones"], 1):
                self.wired.set_tone(
                    tone, hertz / 1e6, is_on * RABI_MHZ_AT_0_DBM * 10 ** (power_dBm / 20)
                )
            return self.wired.play(
                {int(k): runs for k, runs in digital.items()}, {}, more["sweeps"]
            )
        if refocus and all(level for _, level in refocus[str(WIRING["laser"])]):
            self.wired.refocus()
        return None

    def light(self, slots):
        """From the pulses that were read out of an AWG's waveform."""
        lab, frequency_MHz, branches = self.wired.lab, [0.0, 9000.0, 0.0], []
        lines_MHz = lab.lines_MHz()
        for decoded in slots:
            pulses = []
            for centre_ns, length_ns, area, tone_MHz, phase, channel in sorted(decoded):
                tone = (
                    2
                    if channel == "a_ch2"
                    else int(np.abs(lines_MHz - tone_MHz).min(axis=1).argmin())
                )
                if abs(frequency_MHz[tone] - tone_MHz) > 0.05:
                    frequency_MHz[tone] = round(tone_MHz, 2)
                phase_deg = np.degrees(phase) - 0.36 * frequency_MHz[tone] * centre_ns
                length_ns, angle_deg = round(length_ns), round(720 * area / TURN_V_NS) / 2
                pulses.append(
                    [tone + 1, centre_ns - length_ns / 2, length_ns, angle_deg, phase_deg]
                )
            branches.append({"pulses": pulses})
        program = {"field_mT": lab._asked_mT, "frequency_MHz": frequency_MHz, "shape": "hann"}
        return lab.light(lab.pair_during(0), program | {"branches": branches})


@contextlib.contextmanager
def qudi_in(root, lab, is_digital, hooks=("field",), gated=True, scans=False, **replaced):
    """On the configuration that MagLoc writes, with the bench's hardware in the dummies' place."""
    write_lab_side(root)
    (mail := root / "mail").mkdir()
    (hardware := root / "modules/qudi/hardware").mkdir()
    shutil.copy(Path(__file__).with_name("waveform_bench.py"), hardware)
    (root / "modules/qudi/logic/waveform_logic.py").write_text(
        "from qudi.hardware.waveform_bench import QuickOptimizer\n"
    )
    head = "import pathlib\nfrom qudi.hardware.waveform_bench import asked\n"
    head += f"MAIL = pathlib.Path({str(mail)!a})\n"
    (root / "hooks.py").write_text(head + "".join(map(HOOKS.get, hooks)))
    with socket.socket() as probe:  # qudi always serves its own console on a local port
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    options = f"\n        options: {{mail: '{mail}'"
    changes = {
        "global:": f"global:\n    namespace_server_port: {port}",
        "'dummy.pulser_dummy.PulserDummy'": f"'waveform_bench.RecordingPulser'{options}}}",
        "'dummy.fast_counter_dummy.FastCounterDummy'": (
            f"'waveform_bench.Counter'{options}, gated: {gated}, "
            "sources: [source_for_nv_1, source_for_nv_2]}\n        connect: {pulser: 'pulser'}"
        ),
        "# hooks: 'hooks.py'": f"hooks: '{root / 'hooks.py'}'",
    }
    if is_digital:
        changes |= {
            "'dummy.pulser_dummy.PulserDummy'": (
                "'swabian_instruments.pulse_streamer.PulseStreamer'"
                "\n        options: {pulsestreamer_ip: 'the stand-in driver'}"
            ),
            "\nlogic:\n": "\n" + OPTIMIZER.format(mail=mail, scans=scans),
            **{f"# {name}: ": f"{name}: " for name in ("optimizer", "source_1", "source_2")},
        }
    else:
        changes |= {f"# {name}: ": f"{name}: " for name in ("stage", "radio_channel")}
        changes["# stage_origin_m: [100.0e-6, 100.0e-6"] = "stage_origin_m: [1.0e-6, 1.0e-6"
    text = (root / "magloc.cfg").read_text()
    for old, new in (changes | replaced).items():
        assert old in text
        text = text.replace(old, new)
    (root / "magloc.cfg").write_text(text + SCANNER)
    command = [os.environ["MAGLOC_QUDI_PYTHON"], "-m", "qudi.core", "--no-gui", "-c"]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).with_name("driver"))}
    environment |= {"PYTHONUNBUFFERED": "1", "HOME": str(root), "QT_QPA_PLATFORM": "offscreen"}
    stop, diamond = threading.Event(), Diamond(mail, lab)
    (thread := threading.Thread(target=diamond.serve, args=(stop,))).start()
    with open(root / "qudi.log", "w") as log:
        process = subprocess.Popen(
            [*command, str(root / "magloc.cfg")], env=environment, cwd=root, stdout=log, stderr=log
        )
    began_s = time.monotonic()

    def check_alive(*_):
        said = (root / "qudi.log").read_text()
        is_alive = process.poll() is None and thread.is_alive() and "Unable to activate" not in said
        assert is_alive and time.monotonic() - began_s < 900, said[-2500:]

    try:
        yield root / "exchange", diamond, check_alive
    finally:
        stop.set()
        process.kill()
        process.wait()
        thread.join()


@contextlib.contextmanager
def asking(folder, experiment, progress):
    numbers = itertools.count(1)
    with ml.files.Exchange(folder, experiment) as exchange:
        yield lambda request: exchange.answer(request | {"number": next(numbers)}, progress)


def test_a_whole_run_on_digital_channels_finds_the_source(tmp_path):
    """On qudi's own Pulse Streamer class, with switches alone. The NVs drift out of focus."""
    lab = RealLab("14N", [TRUTH], 3, Faults().brighter(10))
    bright = {"readout__photons_per_shot": 0.3, "plan__target_nm": 0.6, "plan__max_pulses": 96}
    t2 = {"qubits__0__t2_us": 900, "qubits__1__t2_us": 650}
    experiment = wired_as(told("14N", (-1, 0, 6.5), **bright, **t2), SWITCHES, plan__refocus_s=300)
    with qudi_in(tmp_path, lab, True, ("field", "lines")) as (folder, diamond, check_alive):
        campaign = ml.run(experiment, folder, progress=check_alive)
    assert campaign.status.ending == "target_reached", campaign.status.warnings
    (best,) = campaign.result().candidates
    misses = np.subtract(best.position_nm, TRUTH) / best.error_nm
    print(f"{campaign.status.lab_time_s / 3600:.1f} h; misses of {misses.round(1)} errors")
    assert np.abs(misses).max() < 3 and "references_low" not in codes(campaign.status)
    assert diamond.wired.refocuses > 5


def test_its_own_odmr_and_the_real_optimiser(tmp_path):
    lab = RealLab("14N", [], 3, Faults().brighter(10))
    experiment = wired_as(told("14N"), SWITCHES)
    request = ml.Campaign(experiment).ask()
    with (
        qudi_in(tmp_path, lab, True, scans=True) as (folder, diamond, check_alive),
        asking(folder, experiment, check_alive) as ask,
    ):
        result = ask(request)
    assert "error" not in result, result["error"]
    played_s, error_MHz = lab.clock_s - TURN_S, result["odmr_err_MHz"]
    assert 0.1 < error_MHz <= 0.2 and played_s < 150 and diamond.wired.refocuses == 1
    assert played_s < result["duration_s"] < 1.3 * played_s + 60
    assert result["odmr_MHz"] == pytest.approx(lab.lines_MHz(), abs=4 * error_MHz)


def test_an_awg_the_operator_the_stage_an_ungated_counter_and_faults(tmp_path):
    experiment, lab = (
        told_of_electron("15N"),
        ElectronLab("15N", [(1.5, -1, 8.6)], 3, Faults().brighter(10)),
    )
    campaign = ml.Campaign(experiment)
    while (request := campaign.ask())["purpose"] != "rows":
        campaign.tell(lab(request))
    program = request["programs"][-1] | {"view": 1, "midpoint_nm": [5.0, -3.0, 2.0]}
    for branch in program["branches"]:
        branch["shots"] = 30_000_000
    with qudi_in(tmp_path, lab, False, hooks=(), gated=False) as (folder, diamond, check_alive):
        prompts = []

        def operator(_):
            check_alive()
            if (prompt := folder / "WAITING FOR YOU.txt").exists() and (text := prompt.read_text()):
                prompts.append(text)
                prompt.unlink()

        with asking(folder, experiment, operator) as answer:

            def ask(**changes):
                return answer({"kind": "programs", "programs": [program | changes]})

            result = ask()
            assert "error" not in result, result["error"]
            assert "view 1" in prompts[0] and "Set the field" in prompts[1]
            actual_nm = result["programs"][0]["midpoint_nm"]
            assert actual_nm != program["midpoint_nm"]
            assert actual_nm == pytest.approx(program["midpoint_nm"], abs=0.6)
            seen = np.array([b["counts"] / b["shots"] for b in result["programs"][0]["branches"]])
            direct = lab.light(lab.pair_during(0), program)
            assert seen / seen[-1] == pytest.approx(direct / direct[-1], abs=0.002)
            assert np.abs(direct[:8] - direct[8:16]).max() > 0.005 * direct[-1]  # the radio acts

            assert "beyond the stage" in ask(midpoint_nm=[5000, 0, 0])["error"]
            strong = [{"shots": 9, "pulses": [[1, 0, 2, 180, 0]]}]
            assert "needs 5 V" in ask(branches=strong)["error"]
            (diamond.mail / "refuse-to-load").touch()
            assert "not loaded the new waveform" in ask()["error"]
            assert not (diamond.mail / "pulser-is-on").exists()


def test_a_counter_that_nothing_triggers_is_refused(tmp_path):
    lab, experiment = RealLab("15N", [], 3), told("15N")
    untriggered = {"gate_channel: 'd_ch2'": "gate_channel: ''"}
    with (
        qudi_in(tmp_path, lab, False, **untriggered) as (folder, _, check_alive),
        asking(folder, experiment, check_alive) as ask,
    ):
        assert "nothing triggers the counter" in ask(ml.Campaign(experiment).ask())["error"]
