"""A qudi logic module that answers MagLoc's requests from a folder. magloc.cfg shows its options.

The work is a generator that a timer steps, so that qudi can stop it at any wait.
"""

from __future__ import annotations

import json
import math
import runpy
import time
from pathlib import Path
from typing import Any, Dict, Generator, TypeVar

import numpy as np
from qudi.core.configoption import ConfigOption
from qudi.core.connector import Connector
from qudi.core.module import LogicBase
from qudi.logic import magloc_counting, magloc_odmr, magloc_sequence, magloc_serving

try:
    from PySide6.QtCore import QTimer
except ImportError:  # qudi-core 1.6 and earlier
    from PySide2.QtCore import QTimer  # type: ignore[no-redef]

T = TypeVar("T")
Work = Generator[None, None, T]
Message = Dict[str, Any]
_PROMPT = "WAITING FOR YOU.txt"
#: Some pulsers cannot delete a waveform, so no more than two names are ever used.
_NAMES = ("magloca", "maglocb")
_LONGEST_REFOCUS_S = 300.0


class MagLocLogic(LogicBase):
    _generator = Connector(name="generator", interface="SequenceGeneratorLogic")
    _pulser = Connector(name="pulser", interface="PulserInterface")
    _counter = Connector(name="counter", interface="FastCounterInterface")
    _stage = Connector(name="stage", interface="ScanningProbeInterface", optional=True)
    _optimizer = Connector(name="optimizer", interface="ScanningOptimizeLogic", optional=True)
    _source_1 = Connector(name="source_1", interface="MicrowaveInterface", optional=True)
    _source_2 = Connector(name="source_2", interface="MicrowaveInterface", optional=True)
    _source_3 = Connector(name="radio_source", interface="MicrowaveInterface", optional=True)

    _folder = ConfigOption("folder", missing="error", constructor=lambda text: Path(text))
    _hooks_file = ConfigOption("hooks", default="")
    _generation = ConfigOption("generation_parameters", default={})
    _rabi_periods_s = ConfigOption("rabi_periods_s", default=None)
    _powers_dBm = ConfigOption("source_powers_dBm", default=(0.0, 0.0, 0.0))
    _radio_channel = ConfigOption("radio_channel", default="")
    _window_s = ConfigOption("readout_window_s", default=300e-9)
    _stage_origin_m = ConfigOption("stage_origin_m", default=(0.0, 0.0, 0.0))

    def on_activate(self) -> None:
        self._hooks = runpy.run_path(self._hooks_file) if self._hooks_file else {}
        self._field_mT: list[float] | None = None
        self._view: int | None = None
        self._focus = magloc_serving.Focus()
        self._loaded: tuple[Any, Any] = (None, None)  # what was last generated, and its ensemble
        self._work = self._serve()
        self._timer = QTimer(interval=20)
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
                self._switch_off()
                self._field_mT = self._view = None
                result = {"error": str(fault) or repr(fault)}
            while not _written(target, result):
                yield

    def _answer(self, request: Message) -> Work[Message]:
        self.log.info(f"MagLoc asks for: {request.get('about', request['kind'])}")
        if self._generation:
            self._generator().set_generation_parameters(dict(self._generation))
        self._request, self._loaded, self._waited_s = request, (None, None), 0.0
        began_s = time.monotonic()
        if request["kind"] == "lines":
            yield from self._set_field(request["field_mT"])
            yield from self._refocus_if_due(0, longest_s=0)
            request.update((yield from self._lines(request)))
        for program in request.get("programs", ()):
            if "view" in program:
                yield from self._turn_to(program["view"])
            yield from self._set_field(program["field_mT"])
            if "midpoint_nm" in program:
                program["midpoint_nm"] = self._move_to(program["midpoint_nm"])
            for branch, (shots, counts) in zip(
                program["branches"], (yield from self._play(program))
            ):
                branch.update(shots=shots, counts=counts)
        return {**request, "duration_s": round(time.monotonic() - began_s - self._waited_s, 1)}

    def _set_field(self, field_mT: list[float]) -> Work[None]:
        if field_mT != self._field_mT:
            vector = ", ".join(f"{each:.4f}" for each in field_mT)
            began_s = time.monotonic()
            yield from self._by_hook_or_hand(
                "set_field", field_mT, f"Set the field to ({vector}) mT"
            )
            self._waited_s += time.monotonic() - began_s  # MagLoc counts its own time for a turn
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
        target_m = dict(zip("xyz", (origin_m + 1e-9 * np.array(midpoint_nm)).tolist()))
        for axis, place_m in target_m.items():
            low_m, high_m = stage.constraints.axes[axis].position.bounds
            if not low_m <= place_m <= high_m:
                raise ValueError(f"{axis} = {place_m:.4g} m is beyond the stage's limits")
        stage.move_absolute(target_m, blocking=True)
        actual_m = stage.get_position()
        return (1e9 * ([actual_m[axis] for axis in "xyz"] - origin_m)).tolist()

    def _lines(self, request: Message) -> Work[Message]:
        """By pulsed ODMR around each expected line, unless the lab has its own way."""
        if "measure_lines" in self._hooks:
            lines_MHz, error_MHz = self._hooks["measure_lines"](request["expected_odmr_MHz"])
            return {"odmr_MHz": np.array(lines_MHz).tolist(), "odmr_err_MHz": float(error_MHz)}
        steps, counted = magloc_odmr.measure_lines(request), None
        while True:
            try:
                program = steps.send(counted)
            except StopIteration as done:
                return done.value
            counted = yield from self._play(program)

    def _play(self, program: Message) -> Work[list[list[int]]]:
        """Each branch's shots and counts. A scan's stage must stay, so it is never refocused."""
        may_refocus = "refocus" in self._hooks or self._optimizer.is_connected
        longest_s = self._request.get("refocus_s", math.inf)
        longest_s = longest_s if may_refocus and "midpoint_nm" not in program else math.inf
        totals = np.zeros((len(program["branches"]), 2))
        for part in magloc_serving.slices_of(program, longest_s):
            yield from self._refocus_if_due(magloc_serving.playing_s(part), longest_s)
            try:
                facts = self._prepare(part)
                order = facts["branch_order"]
                sweeps, photons = yield from self._counted(
                    facts, magloc_sequence.sweeps_for(part, order)
                )
            finally:
                self._switch_off()
            totals += np.column_stack([sweeps * np.bincount(order), np.bincount(order, photons)])
        return totals.astype(np.int64).tolist()

    def _refocus_if_due(self, playing_s: float, longest_s: float) -> Work[None]:
        """Neither qudi's optimiser nor a hook turns the laser on."""
        may_refocus = "refocus" in self._hooks or self._optimizer.is_connected
        if not (may_refocus and self._focus.is_due(playing_s, longest_s)):
            return
        if wiring := self._request.get("wiring"):
            self._generator().set_generation_parameters(
                {"laser_channel": f"d_ch{wiring['laser'] + 1}"}
            )
        self._load("laser_on")
        self._pulser().pulser_on()
        if "refocus" in self._hooks:
            self._hooks["refocus"]()
        else:
            self._optimizer().start_optimize()
            deadline_s = time.monotonic() + _LONGEST_REFOCUS_S
            while self._optimizer().module_state() != "idle":
                if time.monotonic() > deadline_s:
                    raise RuntimeError("the optimiser has not finished")
                yield
        self._pulser().pulser_off()

    @property
    def _sources(self) -> list[Any]:
        connectors = (self._source_1, self._source_2, self._source_3)
        return [each() if each.is_connected else None for each in connectors]

    def _switch_off(self) -> None:
        """The sources go first, since a pulser that is off may leave a switch open."""
        for source in self._sources:
            if source is not None and source.module_state() != "idle":
                source.off()
        self._pulser().pulser_off()

    def _prepare(self, program: Message) -> Message:
        """Load the program and set its tones. It gives the waveform's facts."""
        periods_s, wiring = self._rabi_periods_s, self._request.get("wiring")
        if "rabi_periods_s" in self._hooks:
            periods_s = self._hooks["rabi_periods_s"](program["field_mT"], program["frequency_MHz"])
        if not wiring:
            more: Message = {"rabi_periods_s": list(periods_s)} if periods_s else {}
            more["radio_channel"] = self._radio_channel
            self._check_trigger()
            return self._load("magloc", json.dumps({**program, **more}))
        # The waveform knows nothing of the frequencies, so ODMR loads it only once.
        untuned = {**program, "frequency_MHz": [0] * len(program["frequency_MHz"])}
        facts = self._load("magloc_channels", json.dumps(untuned), json.dumps(wiring))
        for tone, (rabi_MHz, source) in enumerate(zip(facts["rabi_MHz"], self._sources)):
            if rabi_MHz and (source is None or len(periods_s or ()) <= tone):
                raise RuntimeError(f"tone {tone + 1} needs a connected source, and its Rabi period")
            if rabi_MHz:
                gain_dB = 20 * math.log10(1e6 * rabi_MHz * periods_s[tone])
                source.set_cw(
                    1e6 * program["frequency_MHz"][tone], self._powers_dBm[tone] + gain_dB
                )
                source.cw_on()
        return facts

    def _check_trigger(self) -> None:
        needed = "gate_channel" if self._counter().is_gated() else "sync_channel"
        if not self._generator().generation_parameters[needed]:
            raise RuntimeError(f"nothing triggers the counter. Set the generator's {needed}")

    def _load(self, method: str, *texts: str) -> Message:
        """qudi only logs a failure, and then keeps the old waveform. So each step is checked."""
        generator = self._generator()
        if self._loaded[0] != (method, texts):
            self._pulser().pulser_off()
            name = _NAMES[generator.loaded_asset[0] == _NAMES[0]]
            (block,), (ensemble,), _ = generator.generate_methods[method](name, *texts)
            generator.save_block(block)
            generator.save_ensemble(ensemble)
            if generator.sample_pulse_block_ensemble(ensemble)[0] < 0:
                raise RuntimeError("the waveform could not be sampled; qudi's log says why")
            generator.load_ensemble(ensemble)
            if generator.loaded_asset[0] != name:
                raise RuntimeError(
                    "the pulser has not loaded the new waveform; qudi's log says why"
                )
            self._loaded = (method, texts), ensemble
        return self._loaded[1].measurement_information

    def _counted(self, facts: Message, wanted: int) -> Work[tuple[int, Any]]:
        """The sweeps that were played, and each gate's photons. qudi has no command to play so many
        sweeps, so the clock decides."""
        counter, pulser, gates = self._counter(), self._pulser(), len(facts["gates_s"])
        sweep_s = facts["counting_length"]
        shape = (facts["gate_s"], gates) if counter.is_gated() else (sweep_s, 0)
        bin_s = magloc_counting.configured_bin_s(counter, *shape, self._window_s)
        counter.start_measure()
        try:
            pulser.pulser_on()
            began_s = time.monotonic()
            while True:
                if pulser.get_status()[0] < 1:
                    raise RuntimeError("the pulser has stopped")
                yield
                if (by_clock := (time.monotonic() - began_s) / sweep_s) >= wanted:
                    break
            pulser.pulser_off()
            trace, info = counter.get_data_trace()
        finally:
            counter.stop_measure()
        photons = magloc_counting.gate_photons(
            trace, facts["gates_s"], facts["gate_s"], bin_s, self._window_s
        )
        return magloc_counting.sweeps_played(info.get("elapsed_sweeps"), by_clock, gates), photons


def _written(path: Path, result: Message) -> bool:
    try:
        path.with_suffix(".part").write_text(json.dumps(result), encoding="utf-8")
        path.with_suffix(".part").replace(path)
    except OSError:
        return False
    return True
