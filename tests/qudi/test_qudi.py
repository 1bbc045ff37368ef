"""The plug-ins on the real qudi, headless. `python3 run.py qudi` makes its environment."""

import contextlib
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
from pulse_lab import InField, PulseLab
from run_lab import RunLab, told
from support import edited

import magloc_core as ml
from magloc_app.lab_side import write_lab_side

TRUTH = (0.8, -1.4, 5.6)
TURN_V_NS = 0.1 * 100  # the sample configuration's amplitude, times its Rabi period
STAGE = """
    scanner:
        module.Class: 'dummy.scanning_probe_dummy.ScanningProbeDummy'
        options:
            position_ranges: {x: [0, 2.0e-6], y: [0, 2.0e-6], z: [-1.0e-6, 1.0e-6]}
            frequency_ranges: {x: [1, 5000], y: [1, 5000], z: [1, 1000]}
            resolution_ranges: {x: [1, 100], y: [1, 100], z: [2, 100]}
            position_accuracy: {x: 0.1e-9, y: 0.1e-9, z: 0.1e-9}
"""
HOOKS = """
import json, pathlib
def set_field(field_mT):
    pathlib.Path({path!r}).write_text(json.dumps(field_mT))
"""


class Diamond:
    """Plays what the counter has read out of the waveform, in the field that the hook has set."""

    def __init__(self, mail, exchange):
        self.mail, self.exchange, self.lab = mail, exchange, RunLab("15N", TRUTH, 3)
        self.lab.bench.photons, self.lab.bench.t2_us = 0.3, (np.inf, np.inf)

    def serve(self, stop):
        while not stop.wait(0.01):
            if (path := self.mail / "pulses.json").exists():
                slots = json.loads(path.read_text())
                path.unlink()
                asked_mT = json.loads((self.mail / "field.json").read_text())
                sweeps = 1_200_000 if len(slots) > 100 else self.sweeps_asked()
                light = np.array([self.light(asked_mT, each, len(slots) > 100) for each in slots])
                counts = self.lab.rng.poisson(sweeps * light).tolist()
                (self.mail / "counts.part").write_text(json.dumps([sweeps, counts]))
                (self.mail / "counts.part").rename(self.mail / "counts.json")

    def sweeps_asked(self):
        """Time does not pass here, so each program gets the most that its request asks for."""
        request = json.loads(max(self.exchange.glob("requests/*.json")).read_text())
        return round(1.2 * max(each["branches"][0]["shots"] for each in request["programs"]))

    def light(self, asked_mT, decoded, is_odmr):
        field = self.lab.in_field(asked_mT)
        if is_odmr:  # which need not hear the source
            field = InField(PulseLab("15N"), field.field_mT)
        lines_MHz, frequency_MHz, pulses = self.lab.lines_MHz(asked_mT), [0.0, 9000.0], []
        for centre_ns, length_ns, area, tone_MHz, phase in decoded:
            qubit = int(np.abs(lines_MHz - tone_MHz).min(axis=1).argmin())
            if abs(frequency_MHz[qubit] - tone_MHz) > 0.05:
                assert all(each[0] != qubit + 1 for each in pulses), "a qubit's tone has moved"
                frequency_MHz[qubit] = round(tone_MHz, 2)
            phase_deg = np.degrees(phase) - 0.36 * frequency_MHz[qubit] * centre_ns
            length_ns, angle_deg = round(length_ns), round(720 * area / TURN_V_NS) / 2
            pulses.append([qubit + 1, centre_ns - length_ns / 2, length_ns, angle_deg, phase_deg])
        program = {
            "frequency_MHz": frequency_MHz,
            "shape": "hann",
            "branches": [{"pulses": pulses}],
        }
        return self.lab.photons_of(field, field.bright(program))[0]


@contextlib.contextmanager
def qudi_in(root, gated=True, has_hook=True):
    """On the configuration that MagLoc writes, with the bench's hardware in the dummies' place."""
    write_lab_side(root)
    (mail := root / "mail").mkdir()
    (hardware := root / "modules/qudi/hardware").mkdir()
    shutil.copy(Path(__file__).with_name("waveform_bench.py"), hardware)
    (root / "hooks.py").write_text(HOOKS.format(path=str(mail / "field.json")))
    with socket.socket() as probe:  # qudi always serves its own console on a local port
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    options = f"\n        options: {{mail: '{mail}'"
    text = (root / "magloc.cfg").read_text()
    for old, new in {
        "global:": f"global:\n    namespace_server_port: {port}",
        "'dummy.pulser_dummy.PulserDummy'": f"'waveform_bench.RecordingPulser'{options}}}",
        "'dummy.fast_counter_dummy.FastCounterDummy'": (
            f"'waveform_bench.WaveformCounter'{options}, gated: {gated}}}"
            "\n        connect: {pulser: 'pulser'}"
        ),
        "# hooks: 'hooks.py'": f"hooks: '{root / 'hooks.py'}'" if has_hook else "",
        "# stage: ": "stage: ",
        "# stage_origin_m: [100.0e-6, 100.0e-6": "stage_origin_m: [1.0e-6, 1.0e-6",
    }.items():
        assert old in text
        text = text.replace(old, new)
    (root / "magloc.cfg").write_text(text + STAGE)
    command = [os.environ["MAGLOC_QUDI_PYTHON"], "-m", "qudi.core", "--no-gui", "-c"]
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}
    environment |= {"HOME": str(root), "QT_QPA_PLATFORM": "offscreen"}
    stop, diamond = threading.Event(), Diamond(mail, root / "exchange")
    (thread := threading.Thread(target=diamond.serve, args=(stop,))).start()
    with open(root / "qudi.log", "w") as log:
        process = subprocess.Popen(
            [*command, str(root / "magloc.cfg")], env=environment, cwd=root, stdout=log, stderr=log
        )
    deadline = time.monotonic() + 900

    def check_alive(*_):
        is_alive = process.poll() is None and thread.is_alive() and time.monotonic() < deadline
        assert is_alive, (root / "qudi.log").read_text()[-4000:]

    try:
        yield root / "exchange", mail, check_alive
    finally:
        stop.set()
        process.kill()
        process.wait()
        thread.join()


def test_a_whole_run_finds_the_source(tmp_path):
    bright = {"readout__photons_per_shot": 0.3, "plan__target_nm": 0.08}
    still = {"uncertain": (), "qubits__0__t2_us": None, "qubits__1__t2_us": None}
    with qudi_in(tmp_path) as (folder, mail, check_alive):
        experiment = told("15N", (-1, 0, 6.5), **still, **bright, plan__max_pulses=64)
        campaign = ml.run(experiment, folder, progress=check_alive)
        assert not (mail / "pulser-is-on").exists()
    assert campaign.status.ending == "target_reached", campaign.status
    (best,) = campaign.result().candidates
    misses = np.subtract(best.position_nm, TRUTH) / best.error_nm
    print(f"{campaign.status.results} results; misses of {misses.round(1)} errors")
    assert np.abs(misses).max() < 3


def test_the_operator_the_stage_an_ungated_counter_and_faults(tmp_path):
    experiment = edited(told("15N"), readout__photons_per_shot=0.3)
    campaign = ml.Campaign(experiment)
    campaign.tell(RunLab("15N", TRUTH, 3)(campaign.ask()))
    program = campaign.ask()["programs"][0] | {"view": 1, "midpoint_nm": [5.0, -3.0, 2.0]}
    with qudi_in(tmp_path, gated=False, has_hook=False) as (folder, mail, check_alive):
        (mail / "field.json").write_text(json.dumps(program["field_mT"]))
        prompts, numbers = [], iter(range(1, 9))

        def operator(_):
            check_alive()
            if (prompt := folder / "WAITING FOR YOU.txt").exists() and (text := prompt.read_text()):
                prompts.append(text)
                prompt.unlink()

        with ml.files.Exchange(folder, experiment) as exchange:

            def ask(**changes):
                request = {"kind": "programs", "number": next(numbers)}
                return exchange.answer(request | {"programs": [program | changes]}, operator)

            result = ask()
            assert "view 1" in prompts[0] and "Set the field" in prompts[1]
            actual_nm = result["programs"][0]["midpoint_nm"]
            assert actual_nm != program["midpoint_nm"]
            assert actual_nm == pytest.approx(program["midpoint_nm"], abs=0.6)
            direct = RunLab("15N", TRUTH, 3)
            direct.bench.photons, direct.bench.t2_us = 0.3, (np.inf, np.inf)
            seen = [each["counts"] / each["shots"] for each in result["programs"][0]["branches"]]
            assert seen == pytest.approx(direct.light(program), rel=0.01)

            assert "beyond the stage" in ask(midpoint_nm=[5000, 0, 0])["error"]
            strong = [{"shots": 9, "pulses": [[1, 0, 2, 180, 0]]}]
            assert "needs 5 V" in ask(branches=strong)["error"]
            (mail / "refuse-to-load").touch()
            assert "not loaded the new waveform" in ask()["error"]
            assert not (mail / "pulser-is-on").exists()
