"""The lab's side of a MagLoc run. Fill in three functions, then: python bridge.py FOLDER"""

from __future__ import annotations

import json
import math
import sys
import time
from pathlib import Path
from typing import Any, Callable


def set_field(field_mT: list[float]) -> None:
    """Turn the magnet to this vector. The same vector must give the same field again."""
    raise NotImplementedError("set_field is not filled in")


def measure_lines(expected_MHz: list[list[float]]) -> tuple[list[list[float]], float]:
    """Each NV's lower and upper ODMR line, near the expected ones, and one line's error."""
    raise NotImplementedError("measure_lines is not filled in")


def play_and_count(program: dict[str, Any]) -> list[tuple[int, int]]:
    """For each branch, the shots that were played and the photons of all of them.

    Interleave the branches, so that a drift touches all alike. Pulses of qubit 3 are an electron's
    radio pulses, at the third frequency. For a scan, first turn to the program's "view" and move to
    its "midpoint_nm", and write the actual place back there.
    """
    raise NotImplementedError("play_and_count is not filled in")


#: If your NVs drift out of focus, define a function refocus() in place of this line.
refocus: Callable[[], None] | None = None

# Nothing below needs to be changed.

_OVERHEAD_S = 3e-6  # of a shot, roughly


def playing_s(program: dict[str, Any]) -> float:
    ends_ns = (max((p[1] + p[2] for p in b["pulses"]), default=0) for b in program["branches"])
    return sum(
        b["shots"] * (1e-9 * ns + _OVERHEAD_S) for b, ns in zip(program["branches"], ends_ns)
    )


def slices_of(program: dict[str, Any], longest_s: float) -> list[dict[str, Any]]:
    """Copies that share its shots, and each play for at most so long."""
    count = max(math.ceil(playing_s(program) / longest_s), 1)
    branches = [{**b, "shots": math.ceil(b["shots"] / count)} for b in program["branches"]]
    return [{**program, "branches": branches} for _ in range(count)] if count > 1 else [program]


class Focus:
    """The time since the last refocus: on the clock, and at least that of the shots."""

    def __init__(self) -> None:
        self._at_s, self._played_s = -math.inf, 0.0

    def is_due(self, playing_s: float, longest_s: float) -> bool:
        """Before so long a slice. If it is, the caller refocuses."""
        since_s = max(time.monotonic() - self._at_s, self._played_s)
        if is_due := since_s + playing_s > longest_s:
            self._at_s, self._played_s = time.monotonic(), 0.0
        self._played_s += playing_s
        return is_due


_focus = Focus()


def counted(program: dict[str, Any], request: dict[str, Any], lab: dict[str, Any]) -> list[Any]:
    """Each branch's shots and counts, with a refocus between its slices."""
    longest_s = request.get("refocus_s", math.inf) if lab.get("refocus") else math.inf
    totals = [[0, 0] for _ in program["branches"]]
    for part in slices_of(program, longest_s):
        if _focus.is_due(playing_s(part), longest_s):
            lab["refocus"]()
        found = list(lab["play_and_count"](part))
        if len(found) != len(totals):
            raise ValueError(f"play_and_count gave {len(found)} results for {len(totals)} branches")
        totals = [
            [a + int(shots), b + int(counts)] for (a, b), (shots, counts) in zip(totals, found)
        ]
    return totals


def answer(request: dict[str, Any], lab: dict[str, Any] | None = None) -> dict[str, Any]:
    """`lab` holds the functions, by default those above."""
    lab, is_lines = lab or globals(), request["kind"] == "lines"
    lab["set_field"]((request if is_lines else request["programs"][0])["field_mT"])
    began_s = time.monotonic()
    if is_lines:
        if lab.get("refocus") and _focus.is_due(request.get("duration_s", 0), 0):  # after a turn
            lab["refocus"]()
        request["odmr_MHz"], request["odmr_err_MHz"] = lab["measure_lines"](
            request["expected_odmr_MHz"]
        )
    for program in request.get("programs", ()):
        for branch, (shots, counts) in zip(program["branches"], counted(program, request, lab)):
            branch.update(shots=shots, counts=counts)
    request["duration_s"] = max(request.get("duration_s", 0), round(time.monotonic() - began_s, 1))
    return request


def serve_once(folder: Path, answering: Callable[[Any], Any] = answer) -> None:
    """Answer the newest request, unless it has its result. Older ones were given up."""
    path = max(folder.glob("requests/*.json"), key=lambda each: each.name.zfill(20), default=None)
    if path is None or (result := folder / "results" / path.name).exists():
        return
    request = json.loads(path.read_text(encoding="utf-8"))
    print(request["about"], flush=True)
    try:
        text = json.dumps(answering(request), default=lambda array: array.tolist())
    except Exception as fault:  # MagLoc pauses, and shows this
        text = json.dumps({"id": request["id"], "error": repr(fault)})
    result.with_suffix(".part").write_text(text, encoding="utf-8")
    result.with_suffix(".part").replace(result)


def serve(folder: Path, answering: Callable[[Any], Any] = answer) -> None:
    while True:
        try:
            serve_once(folder, answering)
        except OSError as trouble:  # a network folder may come back
            print(trouble, flush=True)
        time.sleep(0.2)


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
