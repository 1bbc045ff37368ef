"""A campaign asks for a measurement, is told the result, and asks again."""

import copy
import dataclasses
import json
from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np

from magloc_core.campaign.evidence import Evidence
from magloc_core.campaign.fits import Fits, error_of
from magloc_core.campaign.log import Entry
from magloc_core.campaign.status import ENDINGS, State, Status
from magloc_core.campaign.strategy import Decision, Strategy
from magloc_core.campaign.summary import Finding, blank_findings, checks_notice, field_findings
from magloc_core.model.basics import Array, InputError, Notice, Progress, Vector, no_progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import as_vector
from magloc_core.model.measurements import PAIR_SCALE, Measurements
from magloc_core.model.requests import LabFault, Message, field_of, numbered
from magloc_core.planning.bench_cautions import hardware_notices
from magloc_core.planning.next_step.belief import Belief
from magloc_core.planning.precision import NEEDS_A_BENCH
from magloc_core.solve.result import Localization
from magloc_core.solve.review import reviewed

_MOST_WARNINGS = 20  # a long run keeps only its latest, so that its status stays readable
_TO_INSIST = "`magloc plan` ranks what would help, and --insist goes on regardless."
_TO_INSIST_IN_WINDOW = "The Plan tab ranks what would help. Tick Insist to go on regardless."


def check_runnable(experiment: Experiment) -> None:
    if not experiment.plays_programs:
        raise InputError(NEEDS_A_BENCH)
    if experiment.fits_displacement:
        raise InputError("a run needs qubit 2's position. Calibrate the pair first")


def _text_of(result: Any) -> str:
    """A lab's function may leave NumPy's numbers in it, or anything else."""
    return json.dumps(result, skipkeys=True, default=lambda each: getattr(each, "tolist", str)())


def _for_a_run(notice: Notice) -> Notice:
    """A table's advice on its τ and its pulses does not apply: the run chose those itself."""
    if notice.code != "no_signal":
        return notice
    message = (
        "No signal stands clear of the noise. The source may be fainter or further away than "
        "stated, of another species, or not there."
    )
    return Notice(notice.code, message)


@dataclasses.dataclass(frozen=True, eq=False)
class Details:
    log: tuple[Entry, ...] = ()
    findings: tuple[Finding, ...] = ()


class Campaign:
    """A run, as a series of requests to a lab and their results.

    It depends on the experiment and the results alone, and never sees the source's position.

    Args:
        experiment: The setup.
        steps: Earlier requests, each with its result.

    Attributes:
        ask(): The next request, or None once it has ended or is paused.
        tell(result): Takes the answer to the last request.
        resume(): Goes on after a pause.
        status: Its `state`, `ending`, `lab_time_s`, `warnings` and `summary`.
        result(): The `Localization` of the counts so far.

    Example:
        campaign = ml.Campaign(experiment)
        campaign.tell(ml.SimulatedBench(experiment).answer(campaign.ask()))
        print(campaign.status.summary)
    """

    def __init__(self, experiment: Experiment, steps: Iterable[tuple[Message, Any]] = ()) -> None:
        check_runnable(experiment)
        self.experiment = experiment.without_truth()
        self._evidence = Evidence(self.experiment)
        self._fits = Fits(self._evidence)
        self._hardware_notices = hardware_notices(self.experiment)
        self._blank_findings: tuple[Finding, ...] = ()
        self._adopted: Belief | None = None  # from which those findings came
        self._pending: Message | None = None
        self._decision: Decision | None = None
        self._result: Localization | None = None
        self._pause: Notice | None = None
        self._warnings: deque[Notice] = deque(maxlen=_MOST_WARNINGS)
        self._errors: dict[float, float] = {}  # the position's error in nm, by the lab time in s
        self._asked = 0  # the number of the last request
        self._doing = ""
        self._position_nm: Vector | None = None
        self._forecast_s: float | None = None
        self.samples_nm: Array = np.empty((0, 3))  # of where the source may be
        self.texts: list[tuple[str, str]] = []  # the JSON of each answered request, and its result
        for request, result in steps:
            self._take_up(request)
            if result is not None:
                self.tell(result)
                self.resume()

    def ask(self, *, progress: Progress = no_progress) -> Message | None:
        """The same request until it is answered. None once the run has ended, or is paused."""
        if self._pause is None and self._pending is None and self._decision is None:
            self._decision = Strategy(
                self.experiment, self._evidence, self._fits, progress
            ).decide()
            self._follow(self._decision, progress)
        if self._errors and not len(self.samples_nm) and self.has_counts:
            self._adopt_belief(self._fits.belief(progress))  # of a run that is taken up
        return None if self._pause else copy.deepcopy(self._pending)

    def _follow(self, decision: Decision, progress: Progress) -> None:
        """Records a decision's forecast and error, and makes its request the pending one.

        The forecast is the lab time so far plus the time that is still needed, or None if that is
        infinite. A belief is adopted, and gives the position's error in nm if it has a signal.

        A request carries that error, the lab time, the count of the magnet's turns including its
        own, and the plan's refocusing time and any wiring. So a run can be taken up again from its
        requests and results alone. If the run ends instead, the error is recorded here. It is that
        of the full fit if the target was reached.
        """
        evidence = self._evidence
        known: dict[str, Any] = {}
        if decision.needed_s is not None:
            reach_s = evidence.lab_time_s + decision.needed_s
            self._forecast_s = reach_s if np.isfinite(reach_s) else None
        if (belief := decision.belief) is not None:
            self._adopt_belief(belief)
            if belief.has_signal:
                known["error_nm"] = float(f"{belief.error_nm:.4g}")
        if decision.request is not None:
            is_turned = field_of(decision.request) != evidence.magnet_mT
            known |= {
                "lab_time_s": round(evidence.lab_time_s, 1),
                "turn": evidence.turns + is_turned,
                "refocus_s": self.experiment.plan.refocus_s,
            }
            if self.experiment.wiring.is_stated:
                # With lists for tuples, so that it equals a request that is read back from a file.
                known["wiring"] = json.loads(json.dumps(self.experiment.wiring.to_dict()))
            self._take_up(numbered(known | decision.request, self._asked + 1))
        elif decision.ending == "target_reached":
            self._errors[evidence.lab_time_s] = error_of(self._fits.located(progress))
        elif known:
            self._errors[evidence.lab_time_s] = known["error_nm"]

    def _adopt_belief(self, belief: Belief) -> None:
        """The provisional position is the median of the posterior's samples in each coordinate."""
        if belief is not self._adopted:  # most requests are calibrations, which change no belief
            self._adopted = belief
            self._blank_findings = tuple(blank_findings(self._evidence, belief))
        if belief.has_signal:
            self.samples_nm = belief.places_nm[:, :3]
            middle_nm = np.median(self.samples_nm, axis=0).round(3)
            self._position_nm = as_vector(middle_nm) if belief.is_unique else None

    def _take_up(self, request: Message) -> None:
        """Makes the request pending, and records its `error_nm` at the present lab time."""
        self._pending, self._asked = request, request["number"]
        self._doing = str(request.get("about", ""))
        if "error_nm" in request:
            self._errors[self._evidence.lab_time_s] = float(request["error_nm"])

    def tell(self, result: Any) -> None:
        """Takes the last request's answer. One that cannot be used pauses the run: see `status`."""
        if (request := self._pending) is None:
            raise InputError("no request is waiting for a result")
        self._pending = self._decision = self._result = None
        self.texts.append((json.dumps(request), _text_of(result)))
        place = f"Result {request['number']}"
        try:
            self._warnings += [each.at(place) for each in self._evidence.add(request, result)]
        except LabFault as fault:
            self._pause = Notice(fault.code, f"{place}: {fault}.")

    def resume(self) -> None:
        """After a pause. What is lacking will be asked for again, under a new number."""
        if self._pause is not None:
            self._warnings.append(
                Notice(self._pause.code, f"{self._pause.message} The run went on.")
            )
            self._pause = None

    def give_up_request(self) -> None:
        """For one that will never be answered. The next `ask` makes a new one."""
        self._pending = self._decision = None

    @property
    def status(self) -> Status:
        ending = self._decision.ending if self._decision else ""
        state: State = "paused" if self._pause else "ended" if ending else "running"
        why = checks_notice(self._evidence) if ending == "misfit" else None
        if self._decision and self._decision.because:
            why = Notice(
                ending,
                f"{self._decision.because} {_TO_INSIST}",
                f"{self._decision.because} {_TO_INSIST_IN_WINDOW}",
            )
        return Status(
            state=state,
            ending=ending,
            results=len(self.texts),
            lab_time_s=self._evidence.lab_time_s,
            errors=tuple(self._errors.items()),
            references=tuple(self._evidence.references),
            doing=self._doing,
            warnings=(
                *filter(None, [self._pause, why]),
                *reversed(self._warnings),
                *self._hardware_notices,
            ),
            simulated=self._evidence.is_simulated,
            position_nm=self._position_nm,
            forecast_s=self._forecast_s,
            calibration=tuple(value for value, _ in self._findings),
            has_rows=self.has_counts,
        )

    @property
    def has_counts(self) -> bool:
        return bool(self._evidence.rows)

    @property
    def _findings(self) -> tuple[Finding, ...]:
        return (*map(self._as_in_result, self._blank_findings), *field_findings(self._evidence))

    def _as_in_result(self, finding: Finding) -> Finding:
        """The final fit's value replaces the belief's, so that one number stands everywhere."""
        value, curve = finding
        key = f"qubit.{value.qubit}.t2_us" if value.qubit else PAIR_SCALE
        final = self._result.parameters.get(key) if self._result else None
        if final is None or final.error is None:
            return finding
        return dataclasses.replace(value, value=final.value, error=final.error), curve

    def data(self) -> tuple[Experiment, Measurements]:
        """What `result` fits. It is for the window, and not a stable interface."""
        return self._fits.experiment(), self._evidence.measurements()

    def details(self) -> Details:
        """For the window. It is not a stable interface."""
        return Details(self._evidence.log, self._findings)

    def result(self, *, progress: Progress = no_progress) -> Localization:
        """What `locate` gives for the counts so far. Its `experiment` has the measured fields."""
        status = self.status
        if not self.has_counts:
            why = status.warnings[0].message if self._pause else ENDINGS.get(status.ending, "")
            raise InputError(f"the run has no counts yet. {why}".strip().rstrip("."))
        if self._result is None:
            self._result = reviewed(self._fits.located(progress), progress)
            if not self._blank_findings:  # of a run that is taken up, and has not been asked since
                self._blank_findings = tuple(
                    blank_findings(self._evidence, self._fits.belief(progress))
                )
        notices = list(status.warnings)
        if status.ending not in ("", "target_reached", "no_signal", "out_of_reach"):
            notices.insert(0, Notice(status.ending, ENDINGS[status.ending]))
        # The run chose its own pulses, so there is nobody to tell to use fewer.
        notices += [_for_a_run(each) for each in self._result.warnings if each.code != "saturated"]
        result = dataclasses.replace(self._result, warnings=tuple(notices))
        if self._evidence.is_bleached:
            summary = "The electron went dark during the run, so no position can be trusted."
            return dataclasses.replace(result, status="inconsistent", summary=summary)
        return result
