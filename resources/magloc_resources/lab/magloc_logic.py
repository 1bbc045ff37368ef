"""A qudi logic module that answers MagLoc's requests from a folder. magloc.cfg shows its options.

The work is a generator that a timer steps, so that qudi can stop it at any wait.
"""

import json
import runpy
import time
import uuid
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from PySide6.QtCore import QTimer
from qudi.core.configoption import ConfigOption
from qudi.core.connector import Connector
from qudi.core.module import LogicBase
from scipy.optimize import curve_fit

T = TypeVar("T")
Work = Generator[None, None, T]
Message = dict[str, Any]
_PROMPT = "WAITING FOR YOU.txt"
_ODMR_OFFSETS_MHZ = np.linspace(-20, 20, 41)
_ODMR_PULSE_NS = 200.0  # so short that the nitrogen's lines blend into one


class MagLocLogic(LogicBase):
    _generator = Connector(name="generator", interface="SequenceGeneratorLogic")
    _pulser = Connector(name="pulser", interface="PulserInterface")
    _counter = Connector(name="counter", interface="FastCounterInterface")
    _stage = Connector(name="stage", interface="ScanningProbeInterface", optional=True)

    _folder = ConfigOption("folder", missing="error", constructor=lambda text: Path(text))
    _hooks_file = ConfigOption("hooks", default="")
    _generation = ConfigOption("generation_parameters", default={})
    _rabi_periods_s = ConfigOption("rabi_periods_s", default=None)
    _window_s = ConfigOption("readout_window_s", default=300e-9)
    _bin_width_s = ConfigOption("bin_width_s", default=4e-9)
    _odmr_shots = ConfigOption("odmr_shots", default=1_000_000)
    _stage_origin_m = ConfigOption("stage_origin_m", default=(0.0, 0.0, 0.0))

    def on_activate(self) -> None:
        self._hooks = runpy.run_path(self._hooks_file) if self._hooks_file else {}
        self._field_mT: list[float] | None = None
        self._view: int | None = None
        self._work = self._serve()
        self._timer = QTimer(interval=50)
        self._timer.timeout.connect(lambda: next(self._work))
        self._timer.start()

    def on_deactivate(self) -> None:
        self._timer.stop()
        self._work.close()

    def _serve(self) -> Work[None]:
        while True:
            yield
            try:
                paths = self._folder.glob("requests/*.json")
                path = max(paths, key=lambda each: each.name.zfill(20), default=None)
                if path is None or (target := self._folder / "results" / path.name).exists():
                    continue
                text = path.read_text(encoding="utf-8")
            except OSError:  # a network folder may come back
                continue
            try:
                result = yield from self._answer(json.loads(text))
            except Exception as fault:
                self.log.exception(f"MagLoc's request {path.stem} failed")
                self._pulser().pulser_off()
                self._field_mT = self._view = None
                result = {"error": str(fault) or repr(fault)}
            while not _written(target, result):
                yield

    def _answer(self, request: Message) -> Work[Message]:
        self.log.info(f"MagLoc asks for: {request.get('about', request['kind'])}")
        if self._generation:
            self._generator().set_generation_parameters(dict(self._generation))
        if request["kind"] == "lines":
            yield from self._set_field(request["field_mT"])
            return request | (yield from self._lines(request))
        for program in request["programs"]:
            if "view" in program:
                yield from self._turn_to(program["view"])
            yield from self._set_field(program["field_mT"])
            if "midpoint_nm" in program:
                program["midpoint_nm"] = self._move_to(program["midpoint_nm"])
            shots, counts = yield from self._play(program)
            for branch, own, counted in zip(program["branches"], shots, counts, strict=True):
                branch.update(shots=int(own), counts=int(counted))
        return request

    def _set_field(self, field_mT: list[float]) -> Work[None]:
        if field_mT != self._field_mT:
            vector = ", ".join(f"{each:.4f}" for each in field_mT)
            yield from self._by_hook_or_hand(
                "set_field", field_mT, f"Set the field to ({vector}) mT"
            )
            self._field_mT = field_mT

    def _turn_to(self, view: int) -> Work[None]:
        if view != self._view:
            yield from self._by_hook_or_hand("select_view", view, f"Turn the sensor to view {view}")
            self._view = view

    def _by_hook_or_hand(self, hook: str, value: Any, task: str) -> Work[None]:
        if hook in self._hooks:
            self._hooks[hook](value)
            return
        prompt = self._folder / _PROMPT
        prompt.write_text(f"{task}, and then delete this file.\n", encoding="utf-8")
        self.log.warning(message := f"{task}, and then delete {prompt}")
        if (gui := self._qudi_main.gui) is not None:
            gui.pop_up_message("MagLoc", message)
        while prompt.exists() or not (self._folder / "requests").is_dir():
            yield

    def _move_to(self, midpoint_nm: list[float]) -> list[float]:
        """qudi's stage takes metres, and would clip at its limits without a word."""
        if not self._stage.is_connected:
            raise RuntimeError("a scan needs a stage connected to the MagLoc module")
        stage, origin_m = self._stage(), np.array(self._stage_origin_m, dtype=float)
        target_m = dict(zip("xyz", (origin_m + 1e-9 * np.array(midpoint_nm)).tolist(), strict=True))
        for axis, place_m in target_m.items():
            low_m, high_m = stage.constraints.axes[axis].position.bounds
            if not low_m <= place_m <= high_m:
                raise ValueError(f"{axis} = {place_m:.4g} m is beyond the stage's limits")
        stage.move_absolute(target_m, blocking=True)
        actual_m = stage.get_position()
        return (1e9 * ([actual_m[axis] for axis in "xyz"] - origin_m)).tolist()

    def _lines(self, request: Message) -> Work[Message]:
        """By pulsed ODMR around each expected line, unless the lab has its own way."""
        expected_MHz = np.array(request["expected_odmr_MHz"])
        if "measure_lines" in self._hooks:
            lines_MHz, error_MHz = self._hooks["measure_lines"](expected_MHz.tolist())
            return {"odmr_MHz": np.array(lines_MHz).tolist(), "odmr_err_MHz": float(error_MHz)}
        branches = [
            {
                "shots": self._odmr_shots,
                "frequency_MHz": [line_MHz + offset_MHz] * 2,
                "pulses": [[qubit, 0, _ODMR_PULSE_NS, 180, 0]],
            }
            for qubit, own_MHz in enumerate(expected_MHz.tolist(), 1)
            for line_MHz in own_MHz
            for offset_MHz in _ODMR_OFFSETS_MHZ.tolist()
        ]
        program = {"field_mT": request["field_mT"], "frequency_MHz": expected_MHz[:, 0].tolist()}
        _, counts = yield from self._play(program | {"shape": "hann", "branches": branches})
        offsets_MHz, errors_MHz = np.transpose([_dip(each) for each in counts.reshape(4, -1)])
        lines_MHz = expected_MHz + offsets_MHz.reshape(2, 2)
        return {"odmr_MHz": lines_MHz.tolist(), "odmr_err_MHz": max(errors_MHz.max(), 0.1)}

    def _play(self, program: Message) -> Work[tuple[Any, Any]]:
        """Each branch's shots and counts."""
        generator, name = self._generator(), f"magloc{uuid.uuid4().hex[:8]}"
        periods_s = self._rabi_periods_s
        if "rabi_periods_s" in self._hooks:
            periods_s = self._hooks["rabi_periods_s"](program["field_mT"], program["frequency_MHz"])
        calibrated = program | ({"rabi_periods_s": list(periods_s)} if periods_s else {})
        try:
            self._pulser().pulser_off()
            ensemble = self._loaded(name, json.dumps(calibrated))
            order = np.array(ensemble.measurement_information["branch_order"])
            repeats = np.bincount(order)
            wanted = max(b["shots"] / n for b, n in zip(program["branches"], repeats, strict=True))
            sweeps, counts = yield from self._counted(ensemble.sampling_information, wanted)
            return sweeps * repeats, np.bincount(order, counts)
        finally:
            self._pulser().pulser_off()
            generator.delete_ensemble(name)
            generator.delete_block(name)

    def _loaded(self, name: str, program_json: str) -> Any:
        """qudi only logs a failure, and then keeps the old waveform. So each step is checked."""
        generator = self._generator()
        (block,), (ensemble,), _ = generator.generate_methods["magloc"](name, program_json)
        generator.save_block(block)
        generator.save_ensemble(ensemble)
        if generator.sample_pulse_block_ensemble(ensemble)[0] < 0:
            raise RuntimeError("the waveform could not be sampled; qudi's log says why")
        generator.load_ensemble(ensemble)
        if generator.loaded_asset[0] != name:
            raise RuntimeError("the pulser has not loaded the new waveform; qudi's log says why")
        return ensemble

    def _counted(self, sampled: dict[str, Any], wanted: float) -> Work[tuple[int, Any]]:
        """The sweeps that were played, and the photons at the start of each laser pulse."""
        counter, pulser, parameters = (
            self._counter(),
            self._pulser(),
            self._generator().generation_parameters,
        )
        rate_Hz = sampled["pulse_generator_settings"]["sample_rate"]
        sweep_s = sampled["number_of_samples"] / rate_Hz
        starts_s, is_gated = sampled["laser_rising_bins"] / rate_Hz, counter.is_gated()
        gate_s = parameters["laser_length"] + parameters["laser_delay"]
        shape = (gate_s, len(starts_s)) if is_gated else (sweep_s, 0)
        bin_s = counter.configure(self._bin_width_s, *shape)[0]
        counter.start_measure()
        try:
            pulser.pulser_on()
            began_s = time.monotonic()
            for _ in _until(lambda: (time.monotonic() - began_s) / sweep_s, counter, wanted):
                if pulser.get_status()[0] < 1:
                    raise RuntimeError("the pulser has stopped")
                yield
            by_clock = (time.monotonic() - began_s) / sweep_s
            pulser.pulser_off()
            trace, info = counter.get_data_trace()
        finally:
            counter.stop_measure()
        firsts = np.rint(((0 if is_gated else starts_s) + parameters["laser_delay"]) / bin_s)
        bins = np.reshape(firsts, (-1, 1)).astype(int) + np.arange(round(self._window_s / bin_s))
        windows = np.asarray(trace)[:, bins[0]] if is_gated else np.asarray(trace)[bins]
        told = info.get("elapsed_sweeps") or 0  # many counters tell none, or a stale number
        return max(round(told if told > 0.8 * by_clock else by_clock), 1), windows.sum(axis=1)


def _until(by_clock: Any, counter: Any, sweeps: float) -> Iterator[None]:
    """There is no command to run so many sweeps. The counter is asked twice a second."""
    asked_at_s = 0.0
    while by_clock() < sweeps:
        if time.monotonic() - asked_at_s > 0.5:
            asked_at_s = time.monotonic()
            if (counter.get_data_trace()[1].get("elapsed_sweeps") or 0) >= sweeps:
                return
        yield


def _dip(counts: Any) -> tuple[float, float]:
    """Its offset from the expected line, and that one's error, in MHz."""

    def curve(offset_MHz: Any, level: float, depth: float, centre: float, width: float) -> Any:
        return level - depth * np.exp(-(((offset_MHz - centre) / width) ** 2) / 2)

    smooth, level = np.convolve(counts, np.ones(5) / 5, "valid"), float(np.median(counts))
    start = level, level - smooth.min(), _ODMR_OFFSETS_MHZ[2 + smooth.argmin()], 4.0
    best, covariance = curve_fit(curve, _ODMR_OFFSETS_MHZ, counts, start)
    errors = np.sqrt(np.diag(covariance))
    if not (best[1] > 5 * errors[1] and abs(best[2]) < _ODMR_OFFSETS_MHZ[-3]):
        raise RuntimeError("no ODMR line was found within 18 MHz of an expected one")
    return float(best[2]), float(errors[2])


def _written(path: Path, result: Message) -> bool:
    try:
        path.with_suffix(".part").write_text(json.dumps(result), encoding="utf-8")
        path.with_suffix(".part").replace(path)
    except OSError:
        return False
    return True
