"""A scan, one read at a time."""

import dataclasses
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache

import numpy as np

from magloc_core.model.basics import InputError, Interrupted, Notice, Progress, no_progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import as_vector
from magloc_core.physics.readout import lab_times_s
from magloc_core.scanning.crater import examine_view
from magloc_core.scanning.crossing import ScanResult, cross_findings
from magloc_core.scanning.instrument import Instrument, InstrumentFault, Read, Request
from magloc_core.scanning.null_setup import USABLE_DEG, check_null_setup, view_frames
from magloc_core.scanning.probe import Finding, Probe, Steps
from magloc_core.scanning.reads import quiet_counts, read_settings_of, usable_baselines
from magloc_core.scanning.stage import (
    SimulatedStage,
    move_time_s,
)


class ScanSession:
    """Steps an instrument through the experiment's [scan].

    `on_read` gets each read as it arrives. To resume, pass the `reads` so far.

    Args:
        experiment: The setup.
        instrument: An `Instrument`.
        reads: The reads so far.
        on_read: Is called with each new read.

    Attributes:
        run(): Takes all remaining reads, and gives the result.

    Example:
        def scanned(setup, stage):
            return ml.ScanSession(setup, stage, on_read=print).run()
    """

    def __init__(
        self,
        experiment: Experiment,
        instrument: Instrument,
        *,
        reads: Iterable[Read] = (),
        on_read: Callable[[Read], None] | None = None,
    ) -> None:
        check_scannable(experiment)
        self.experiment = experiment = experiment.without_truth()
        self.reads: list[Read] = []
        self._instrument, self.on_read = instrument, on_read
        self._frames = view_frames(experiment)
        self._findings: list[Finding] = []
        self._manual: deque[Iterator[Request]] = deque()
        self._view: int | None = None
        self._read_time_s = lru_cache(maxsize=256)(
            lambda pulses: float(
                lab_times_s(experiment.readout, read_settings_of(experiment, pulses))[0]
            )
        )
        self._steps = self._strategy()
        self._next: Request | None = next(self._steps)
        for read in reads:
            self._replay(read)

    @property
    def finished(self) -> bool:
        """Whether the strategy has nothing more to ask."""
        return self._next is None

    @property
    def lab_time_s(self) -> float:
        return self.reads[-1].lab_time_s if self.reads else 0.0

    def queue(self, requests: Iterable[Request]) -> None:
        """Reads of the user's own. They are taken first, and count against no budget."""
        self._manual.append(iter(requests))

    def step(self, manual_only: bool = False) -> Read | None:
        """Take one read; None if there is none to take. After an InstrumentFault, call it again."""
        request = self._next_manual() or (None if manual_only else self._next)
        if request is None:
            return None
        midpoint = self._frames[request.view].midpoint_nm(
            request.u_nm, request.v_nm, request.back_nm
        )
        try:
            if self._view != request.view:
                self._instrument.select_view(request.view)
                self._view = request.view
            self._instrument.move_to(as_vector(midpoint))
            value, error = map(float, self._instrument.read(request.pulses))
        except Interrupted:
            raise
        except InputError as cause:
            self._view = None
            raise InstrumentFault(str(cause)) from cause
        except Exception as cause:
            self._view = None  # a stage that has failed may have lost its place
            raise InstrumentFault(
                f"the instrument raised {type(cause).__name__}: {cause}"
            ) from cause
        if not (abs(value) < 1e6 and 0 <= error < math.inf):
            raise InstrumentFault(f"the instrument returned {value} ± {error}")
        if (actual_nm := getattr(self._instrument, "actual_midpoint_nm", None)) is not None:
            frame, miss_nm = self._frames[request.view], np.subtract(actual_nm, midpoint)
            u_nm, v_nm = request.u_nm + miss_nm @ frame.u, request.v_nm + miss_nm @ frame.v
            request = dataclasses.replace(request, u_nm=float(u_nm), v_nm=float(v_nm))
            midpoint = midpoint + miss_nm
        before = np.array(self.reads[-1].midpoint_nm) if self.reads else self._frames[0].centre_nm
        spent_s = move_time_s(self.experiment, before, midpoint) + self._read_time_s(request.pulses)
        read = Read(request, as_vector(midpoint), value, error, self.lab_time_s + spent_s)
        try:
            if self.on_read is not None:
                self.on_read(read)
        finally:
            self._accept(read)
        return read

    def run(self, progress: Progress = no_progress) -> ScanResult:
        """Go on to the end. If the instrument fails, the result says so and `run` can be called
        again."""
        try:
            while self.step() is not None:
                progress(min(len(self.reads) / self.experiment.scan.reads, 1))
        except InstrumentFault as fault:
            result = self.result()
            message = f"The scan is paused with its {len(self.reads):,} reads kept: {fault}."
            return dataclasses.replace(
                result, warnings=(Notice("instrument_fault", message), *result.warnings)
            )
        return self.result()

    def result(self) -> ScanResult:
        """What the views finished so far say."""
        result = cross_findings(
            self.experiment, self._frames, self._findings, len(self.reads), self.lab_time_s
        )
        return dataclasses.replace(result, session=self)

    @property
    def views_done(self) -> int:
        return len(self._findings)

    def _next_manual(self) -> Request | None:
        while self._manual:
            if (request := next(self._manual[0], None)) is not None:
                reach = self._frames[request.view].half_width_nm
                u, v = np.clip([request.u_nm, request.v_nm], -reach, reach).tolist()
                step = self.experiment.pulse_step
                pulses = min(request.pulses, self.experiment.scan.max_pulses)
                pulses = pulses if step == 2 else max(pulses // step, 1) * step
                pulses = int(read_settings_of(self.experiment, pulses).pulses[0])
                return Request(request.view, u, v, pulses, manual=True)
            self._manual.popleft()
        return None

    def _replay(self, read: Read) -> None:
        # Rounding differs between machines, so the strategy may now ask for a slightly other place.
        # It is handed the read as it was taken.
        if not read.request.manual and (self._next is None or self._next.view != read.request.view):
            read = read._replace(request=dataclasses.replace(read.request, manual=True))
        self._accept(read)

    def _accept(self, read: Read) -> None:
        self.reads.append(read)
        if not read.request.manual:
            try:
                self._next = self._steps.send(read)
            except StopIteration:
                self._next = None

    def _strategy(self) -> Steps[None]:
        experiment = self.experiment
        kept = usable_baselines(experiment)
        left = experiment.scan.reads
        for index, frame in enumerate(self._frames):
            budget = left // (len(self._frames) - index)
            probe = Probe(
                index, frame, budget, kept, experiment.pulse_step, quiet_counts(experiment)
            )
            self._findings.append((yield from examine_view(probe, experiment.scan.strategy)))
            left -= budget - probe.left


def check_scannable(experiment: Experiment) -> None:
    null = check_null_setup(experiment)
    if null.error_deg > USABLE_DEG:
        raise InputError(f"[scan]: {null.summary} A scan needs one to within {USABLE_DEG:g}°")
    view_frames(experiment)


def scan(
    experiment: Experiment,
    instrument: Instrument | None = None,
    *,
    progress: Progress = no_progress,
) -> ScanResult:
    """Run a whole scan session, on the simulated stage if no instrument is given.

    Args:
        experiment: The setup.
        instrument: An `Instrument`.

    Example:
        print(ml.scan(ml.load_experiment("volcano.toml")))
    """
    return ScanSession(
        experiment, SimulatedStage(experiment) if instrument is None else instrument
    ).run(progress)
