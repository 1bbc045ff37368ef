"""Where a campaign stands, as plain values."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from magloc_core.campaign.curves import Measured
from magloc_core.model.basics import Notice, Vector, notices_of
from magloc_core.model.geometry import as_vector
from magloc_core.model.procedure import Plan
from magloc_core.model.wording import duration, short

State = Literal["running", "paused", "ended"]
ENDINGS = {
    "target_reached": "The target is reached.",
    "time_spent": "The lab time is spent. With more of it, the run goes on from here.",
    "floor": "More time would hardly help. The error budget shows what to pin down.",
    "misfit": "The model cannot fit the data. The warnings say what may be wrong.",
    "no_signal": "No signal was found in a fifth of the lab time.",
    "out_of_reach": "The target is out of reach, so the run has ended early.",
    "no_quiet_setting": "No field within the lab's limits had quiet settings. Widen its range.",
}
Points = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Status:
    state: State = "running"
    ending: str = ""  # a key of ENDINGS
    results: int = 0
    lab_time_s: float = 0.0
    errors: Points = ()  # the lab time in s, and the error in nm
    references: Points = ()  # likewise, the bright reference's photons a shot
    doing: str = ""  # what was asked for last, and why
    warnings: tuple[Notice, ...] = ()  # in a pause, the first is its cause
    simulated: bool = False
    position_nm: Vector | None = None  # provisional; None while there are rivals
    forecast_s: float | None = None  # the lab time at which the design reaches the target
    calibration: tuple[Measured, ...] = ()  # what the run has measured of the bench
    has_rows: bool = False  # whether it has counts beyond those of calibrations

    @property
    def summary(self) -> str:
        error = f", ±\u00a0{short(self.errors[-1][1], 2)} nm" if self.errors else ""
        now = {"paused": "Paused.", "ended": ENDINGS.get(self.ending, "")}.get(self.state)
        return f"After {duration(self.lab_time_s)}{error}. {now or self.doing}".strip()

    @property
    def has_answer(self) -> bool:
        """The first few counts would only show no source."""
        return self.has_rows and (bool(self.errors) or self.state == "ended")

    def target_time_s(self, plan: Plan) -> float:
        """The lab time at which the target is expected.

        Without a forecast, the variance is taken to fall as 1/t, which gives t (error/target)².
        """
        if not self.errors:
            return math.inf
        time_s, error_nm = self.errors[-1]
        return self.forecast_s or time_s * max(error_nm / plan.target_nm, 1) ** 2

    def left_s(self, plan: Plan) -> float:
        return max(min(3600 * plan.hours, self.target_time_s(plan)) - self.lab_time_s, 0.0)

    def to_dict(self) -> dict[str, Any]:
        lists: dict[str, Any] = {
            name: list(map(list, getattr(self, name))) for name in ("errors", "references")
        }
        lists["warnings"] = [each.to_dict() for each in self.warnings]
        lists["calibration"] = [each.to_dict() for each in self.calibration]
        return vars(self) | lists

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> "Status":
        def points(name: str) -> Points:
            return tuple((float(time_s), float(value)) for time_s, value in content[name])

        if content["state"] not in ("running", "paused", "ended"):
            raise ValueError("a run's state is not known")
        return cls(
            state=content["state"],
            ending=str(content["ending"]),
            results=int(content["results"]),
            lab_time_s=float(content["lab_time_s"]),
            errors=points("errors"),
            references=points("references"),
            doing=str(content["doing"]),
            warnings=notices_of(content["warnings"]),
            simulated=bool(content["simulated"]),
            position_nm=content["position_nm"] and as_vector(content["position_nm"]),
            forecast_s=float(content.get("forecast_s") or 0) or None,
            calibration=tuple(map(Measured.from_dict, content.get("calibration", ()))),
            has_rows=bool(content.get("has_rows", content["references"])),
        )
