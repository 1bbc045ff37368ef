"""Where the Null axes, or planes, of several views meet."""

from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, Literal

import numpy as np

from magloc_core.model.basics import Array, Notice, Vector, notices_of
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import angle_between_deg, as_vector, length
from magloc_core.model.wording import (
    counted,
    duration,
    prints_anywhere,
    rounded_to,
    short,
    with_error,
)
from magloc_core.physics.validity import addressing_warnings, setup_warnings
from magloc_core.scanning.null_setup import EXACT_DEG, ViewFrame, check_null_setup
from magloc_core.scanning.probe import Finding
from magloc_core.scanning.reads import read_settings_of
from magloc_core.solve.inference.statistics import is_improbable

_NEARLY_PARALLEL_DEG = 15.0
_Z_95 = 1.96


@dataclass(frozen=True)
class NullSet:
    """A Null axis through a point along a direction, or a Null plane normal to it."""

    view: int  # numbered from 1
    kind: str
    point_nm: Vector
    direction: Vector
    error_nm: float


@dataclass(frozen=True)
class ScanResult:
    status: Literal["located", "axis_only", "null_plane", "not_found"]
    summary: str
    position_nm: Vector | None = None
    interval95_nm: tuple[tuple[float, float], ...] | None = None
    miss_distance_nm: float | None = None
    null_sets: tuple[NullSet, ...] = ()
    reads: int = 0
    lab_time_s: float = 0.0
    warnings: tuple[Notice, ...] = ()
    session: Any = field(default=None, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        return {
            "status": self.status,
            "summary": self.summary,
            "position_nm": self.position_nm and list(self.position_nm),
            "interval95_nm": self.interval95_nm and [list(pair) for pair in self.interval95_nm],
            "miss_distance_nm": self.miss_distance_nm,
            "null_sets": [
                vars(found) | {"point_nm": list(found.point_nm), "direction": list(found.direction)}
                for found in self.null_sets
            ],
            "reads": self.reads,
            "lab_time_s": self.lab_time_s,
            "warnings": [notice.to_dict() for notice in self.warnings],
        }

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> "ScanResult":
        """What `to_dict` wrote. Anything else raises KeyError, TypeError or ValueError."""
        position, intervals = content["position_nm"], content["interval95_nm"]
        miss = content["miss_distance_nm"]
        return cls(
            content["status"],
            str(content["summary"]),
            position and as_vector(position),
            position and tuple(zip(*map(as_vector, np.transpose(intervals)), strict=True)),
            None if miss is None else float(miss),
            tuple(
                NullSet(
                    int(found["view"]),
                    str(found["kind"]),
                    as_vector(found["point_nm"]),
                    as_vector(found["direction"]),
                    float(found["error_nm"]),
                )
                for found in content["null_sets"]
            ),
            int(content["reads"]),
            float(content["lab_time_s"]),
            notices_of(content["warnings"]),
        )

    def coordinate_texts(self) -> list[str]:
        """Each coordinate with its standard error."""
        pairs = zip(self.position_nm or (), self.interval95_nm or (), strict=True)
        return [with_error(value, (high - low) / 2 / _Z_95) for value, (low, high) in pairs]

    def details(self) -> list[str]:
        spans = [
            f"{axis} from {' to '.join(rounded_to(end, (high - low) / 4) for end in (low, high))}"
            for axis, (low, high) in zip("xyz", self.interval95_nm or (), strict=False)
        ]
        lines = [f"95% intervals: {', '.join(spans)} nm."] if spans else []
        for found in self.null_sets:
            place = ", ".join(rounded_to(x, found.error_nm) for x in found.point_nm)
            error = rounded_to(found.error_nm, found.error_nm)
            lines.append(f"View {found.view}: a Null {found.kind} through ({place}) ± {error} nm.")
        if self.miss_distance_nm is not None:
            lines.append(f"The axes miss each other by {short(self.miss_distance_nm, 2)} nm.")
        return [
            *lines,
            f"{counted(self.reads, 'read')} in {duration(self.lab_time_s)} of lab time.",
        ]

    @prints_anywhere
    def __str__(self) -> str:
        place = [
            f"  {a} = {text} nm" for a, text in zip("xyz", self.coordinate_texts(), strict=False)
        ]
        return "\n".join(
            [
                self.summary,
                *place,
                *self.details(),
                *(f"Warning: {n.message}" for n in self.warnings),
            ]
        )


def cross_findings(
    experiment: Experiment,
    frames: list[ViewFrame],
    findings: list[Finding],
    reads: int,
    lab_time_s: float,
) -> ScanResult:
    notices = [notice for finding in findings for notice in finding.notices]
    null = check_null_setup(experiment)
    if null.error_deg > EXACT_DEG:
        notices.append(Notice("imperfect_null", f"{null.summary} The intervals allow for that."))
    if any(qubit.is_spin_1 for qubit in experiment.qubits):
        notices += setup_warnings(experiment, np.zeros(1, dtype=int))
        notices += addressing_warnings(experiment, read_settings_of(experiment, 2))
    stage = experiment.stage
    rows, targets, sets = [], [], []
    for finding in findings:
        if finding.centre is None:
            continue
        frame = frames[finding.view]
        # What no symmetry can reveal is added from the stage's and the sensor's stated faults.
        hours_by_then = lab_time_s / 3600 * (finding.view + 0.7) / len(frames)
        unseen = [
            stage.drift_nm_per_h * hours_by_then / np.sqrt(3),
            stage.backlash_nm / 6,
            np.radians(null.error_deg) * finding.rim_nm,
        ]
        covariance = finding.centre.covariance_nm2 + (np.sum(np.square(unseen)) + 1e-20) * np.eye(2)
        fixed = np.eye(2) if finding.across is None else finding.across[None]
        covariance = fixed @ covariance @ fixed.T
        normals = fixed @ np.array([frame.u, frame.v])
        foot = frame.midpoint_nm(*finding.centre.point_nm)
        rows.append(np.linalg.solve(np.linalg.cholesky(covariance), normals))
        targets.append(rows[-1] @ foot)
        kind, direction = (
            ("axis", frame.normal) if finding.across is None else ("plane", normals[0])
        )
        error = float(np.sqrt(np.linalg.eigvalsh(covariance)[-1]))
        sets.append(NullSet(finding.view + 1, kind, as_vector(foot), as_vector(direction), error))

    def result(status: Any, summary: str, *more: Any) -> ScanResult:
        return ScanResult(
            status,
            summary,
            *more,
            null_sets=tuple(sets),
            reads=reads,
            lab_time_s=lab_time_s,
            warnings=tuple(notices),
        )  # type: ignore[misc]

    if not sets:
        return result("not_found", "No crater was found.")
    design, target = np.vstack(rows), np.concatenate(targets)
    singular = np.linalg.svd(design / length(design)[:, None], compute_uv=False)
    axes = [found for found in sets if found.kind == "axis"]
    if len(singular) < 3 or singular[2] < 5e-3:
        if axes:
            notices.append(
                Notice(
                    "needs_view",
                    "Add a view tilted by 30° or more from this axis to find the place along it.",
                )
            )
            return result("axis_only", "The source lies on a Null axis.")
        notices.append(
            Notice(
                "needs_third_view",
                "The law is so symmetric that each view gives only a plane. It takes three views "
                "whose qubit displacements do not share a plane: "
                "add one tilted about another axis.",
            )
        )
        return result("null_plane", f"The source lies on {counted(len(sets), 'Null plane')}.")
    position = np.linalg.lstsq(design, target, rcond=None)[0]
    covariance = np.linalg.inv(design.T @ design)
    chi2, spare = float(np.sum((design @ position - target) ** 2)), len(target) - 3
    if spare and is_improbable(chi2, spare, 0.003):
        covariance *= chi2 / spare
        notices.append(
            Notice(
                "axes_miss",
                "The views disagree by more than their errors, "
                "as after drift or with two sources. The intervals are widened to match.",
            )
        )
    if singular[2] < np.sqrt(2) * np.sin(np.radians(_NEARLY_PARALLEL_DEG) / 2):
        widest = max(
            angle_between_deg(np.array(a.direction), np.array(b.direction))
            for a, b in combinations(sets, 2)
        )
        what = (
            f"The axes are only {min(widest, 180 - widest):.2g}° apart"
            if len(axes) == len(sets)
            else "The planes nearly share a line"
        )
        notices.append(
            Notice("nearly_parallel", f"{what}, so the depth is poorly known. Tilt a view further.")
        )
    reach = _Z_95 * np.sqrt(np.diag(covariance))
    intervals = tuple(zip((position - reach).tolist(), (position + reach).tolist(), strict=True))
    miss = max((_distance_nm(a, b) for a, b in combinations(axes, 2)), default=None)
    return result(
        "located",
        "The Null axes cross at the source."
        if len(axes) > 1
        else "The Null planes meet at the source.",
        as_vector(position),
        intervals,
        miss,
    )


def _distance_nm(first: NullSet, second: NullSet) -> float:
    gap = np.subtract(first.point_nm, second.point_nm)
    directions: Array = np.array([first.direction, second.direction]).T
    return float(length(gap - directions @ np.linalg.lstsq(directions, gap, rcond=1e-9)[0]))
