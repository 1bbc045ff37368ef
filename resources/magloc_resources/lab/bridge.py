"""The lab's side of a MagLoc run. Fill in three functions, then: python bridge.py FOLDER"""

import json
import sys
import time
from pathlib import Path
from typing import Any


def set_field(field_mT: list[float]) -> None:
    """Turn the magnet to this vector. The same vector must give the same field again."""
    raise NotImplementedError("set_field is not filled in")


def measure_lines(expected_MHz: list[list[float]]) -> tuple[list[list[float]], float]:
    """Each NV's lower and upper ODMR line, near the expected ones, and one line's error."""
    raise NotImplementedError("measure_lines is not filled in")


def play_and_count(program: dict[str, Any]) -> list[tuple[int, int]]:
    """For each branch, the shots that were played and the photons of all of them.

    Interleave the branches, so that a drift touches all alike. For a scan, first turn to the
    program's "view" and move to its "midpoint_nm", and write the actual place back there.
    """
    raise NotImplementedError("play_and_count is not filled in")


def answer(request: dict[str, Any]) -> dict[str, Any]:
    if request["kind"] == "lines":
        set_field(request["field_mT"])
        lines_MHz, error_MHz = measure_lines(request["expected_odmr_MHz"])
        return {**request, "odmr_MHz": lines_MHz, "odmr_err_MHz": error_MHz}
    set_field(request["programs"][0]["field_mT"])  # all of a request's are in one field
    for program in request["programs"]:
        counted = play_and_count(program)
        for branch, (shots, counts) in zip(program["branches"], counted, strict=True):
            branch.update(shots=int(shots), counts=int(counts))
    return request


def serve_once(folder: Path) -> None:
    """Answer the newest request, unless it has its result. Older ones were given up."""
    path = max(folder.glob("requests/*.json"), key=lambda each: each.name.zfill(20), default=None)
    if path is None or (result := folder / "results" / path.name).exists():
        return
    request = json.loads(path.read_text(encoding="utf-8"))
    print(request["about"], flush=True)
    try:
        text = json.dumps(answer(request), default=lambda array: array.tolist())
    except Exception as fault:  # MagLoc pauses, and shows this
        text = json.dumps({"id": request["id"], "error": repr(fault)})
    result.with_suffix(".part").write_text(text, encoding="utf-8")
    result.with_suffix(".part").replace(result)


if __name__ == "__main__":
    while True:
        try:
            serve_once(Path(sys.argv[1]))
        except OSError as trouble:  # a network folder may come back
            print(trouble, flush=True)
        time.sleep(0.2)
