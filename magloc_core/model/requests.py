"""What MagLoc asks of a lab, and whether a result answers it. docs/formats.md has their JSON."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from magloc_core.model.basics import InputError, Progress, naming
from magloc_core.model.programs import PROGRAM_FORMAT, Branch, Program, programs_of
from magloc_core.model.schema import Param

Message = dict[str, Any]
_MOST_ERROR_LETTERS = 500


class Lab(Protocol):
    def answer(self, request: Message, progress: Progress) -> Any:
        """The result. It calls `progress` while it waits, which may raise to stop it."""


class LabFault(InputError):
    """A result that cannot be used. `code` is that of the warning."""

    def __init__(self, code: str, cause: str) -> None:
        super().__init__(cause)
        self.code = code


def numbered(request: Message, number: int) -> Message:
    """With its number, and an id that no other request has."""
    request = {"program_format": PROGRAM_FORMAT, "number": number, **request}
    return {"id": hashlib.sha256(json.dumps(request).encode()).hexdigest()[:16], **request}


def checked_request(content: Any, number: int) -> Message:
    """One that was read back from a file."""
    if not isinstance(content, dict) or content.get("number") != number:
        raise InputError(f"is not MagLoc's request {number}")
    if content.get("kind") == "lines":
        Param("direction", "", "").clean(content.get("field_mT"))
    else:
        programs_of(content)
    for key in ("duration_s", "error_nm"):
        Param("number", "", "", low=0).clean(content.get(key, 0))
    return content | {"kind": content.get("kind", "programs")}


def field_of(request: Message) -> tuple[float, ...]:
    return tuple((request if request["kind"] == "lines" else request["programs"][0])["field_mT"])


def check_answers(request: Message, result: Any) -> None:
    if not isinstance(result, Mapping):
        raise LabFault("bad_result", "it is no JSON object")
    if result.get("error"):
        report = " ".join(str(result["error"]).split())[:_MOST_ERROR_LETTERS].rstrip(".")
        raise LabFault("instrument_fault", f"the lab reports: {report}")
    keys = ("id", "number", "kind", "field_mT")
    for key in (key for key in keys if key in result and key in request):
        if not _is_alike(result[key], request[key]):
            raise LabFault("wrong_result", f"it answers another request: its {key} differs")


def own_duration_s(request: Message, result: Message) -> float | None:
    """How long the lab says that it took. None if it has only passed the request's guess back."""
    if (given := result.get("duration_s")) is None or given == request.get("duration_s"):
        return None
    with naming("duration_s"):
        return Param("number", "", "", low=0, high=1e9).clean(given)


def _is_alike(given: Any, asked: Any) -> bool:
    try:
        return bool(given == asked or np.allclose(given, asked, rtol=1e-4, atol=1e-6))
    except (TypeError, ValueError, OverflowError):
        return False


def counted_programs(request: Message, result: Message) -> list[Program | None]:
    """Each requested program with the result's shots and counts; None if a branch is lacking.

    Nothing else is taken from the result, so it cannot change what a row means.
    """
    with naming("programs"):
        returned = list(programs_of(result)) if result.get("programs") != [] else []
    found: list[Program | None] = []
    for asked in programs_of(request):
        twin = next((each for each in returned if _is_part_of(each, asked)), None)
        if twin is not None:
            returned.remove(twin)
        found.append(twin and _with_counts(asked, twin))
    if returned:
        raise LabFault("wrong_result", "it holds a program that was not asked for")
    return found


def _has_same_pulses(first: Branch, second: Branch) -> bool:
    is_as_long = first.pulses.shape == second.pulses.shape
    return is_as_long and np.allclose(first.pulses, second.pulses, rtol=0, atol=1e-3)


def _is_part_of(returned: Program, asked: Program) -> bool:
    given, wanted = ((*each.field_mT, *each.frequency_MHz) for each in (returned, asked))
    is_alike = len(given) == len(wanted) and np.allclose(given, wanted, rtol=0, atol=2e-3)
    return is_alike and all(
        any(_has_same_pulses(branch, own) for own in asked.branches) for branch in returned.branches
    )


def _with_counts(asked: Program, returned: Program) -> Program | None:
    branches, left = [], list(returned.branches)
    for branch in asked.branches:
        twin = next((each for each in left if _has_same_pulses(each, branch)), None)
        if twin is None or twin.counts is None or not twin.shots:
            return None
        left.remove(twin)
        branches.append(dataclasses.replace(branch, shots=twin.shots, counts=twin.counts))
    reported = {
        key: returned.other_keys[key] for key in returned.other_keys.keys() & {"midpoint_nm"}
    }
    return dataclasses.replace(
        asked, branches=tuple(branches), other_keys={**asked.other_keys, **reported}
    )
