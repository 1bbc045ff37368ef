"""Both NVs' ODMR lines from ordinary programs, with no more shots than their error needs.

A coarse scan finds each dip. All further shots go to its two flanks, where they tell most.
"""

from __future__ import annotations

from typing import Any, Generator, NamedTuple

import numpy as np

_PULSE_NS = 120  # so short that the nitrogen's lines blend into one dip
_WIDTH_MHZ = 3.2  # that dip's standard deviation
_SCAN_MHZ, _SCAN_AGAIN_MHZ = np.arange(-20.0, 21.0, 4.0), np.arange(-4.0, 5.0, 4.0)
_CENTRES_MHZ = np.arange(-18.0, 18.0, 0.02)
_FIRST_SHOTS, _MOST_SCANS, _MOST_ROUNDS = 150_000, 4, 6
_CLEAR_SIGMAS = 5.0
_MOST_GROWTH = 30.0  # of a round's shots, since the first errors are rough


class _Dip(NamedTuple):
    offset_MHz: float
    error_MHz: float
    sigmas: float
    shots_MHz2: float  # so many shots on each flank give an error of 1 MHz


def _fitted(points: list[tuple[float, float, float, float]]) -> _Dip:
    """Each point has its offset, the light that its pulse took, that one's variance, and shots."""
    offsets_MHz, lost, variance, shots = np.transpose(points)
    shapes = np.exp(-(((offsets_MHz - _CENTRES_MHZ[:, None]) / _WIDTH_MHZ) ** 2) / 2)
    information = shapes**2 @ (1 / variance)
    sigmas = np.maximum(shapes @ (lost / variance), 0) / np.sqrt(information)
    best = int(sigmas.argmax())
    chances = np.exp((sigmas**2 - sigmas[best] ** 2) / 2)
    error_MHz = np.sqrt(chances @ (_CENTRES_MHZ - _CENTRES_MHZ[best]) ** 2 / chances.sum())
    slope = sigmas[best] / np.sqrt(information[best]) * np.exp(-0.5) / _WIDTH_MHZ + 1e-30
    return _Dip(
        _CENTRES_MHZ[best], error_MHz, sigmas[best], np.mean(variance * shots) / 2 / slope**2
    )


def measure_lines(request: dict[str, Any]) -> Generator[dict[str, Any], Any, dict[str, Any]]:
    """It yields programs, and is sent each branch's (shots, counts). It returns the lines."""
    expected_MHz, wanted_MHz = (
        np.array(request["expected_odmr_MHz"]),
        request.get("wanted_err_MHz", 0.2),
    )
    lines_MHz, errors_MHz = expected_MHz.astype(float), []
    is_known = request.get("purpose") == "lines"  # to about 1 MHz, from an earlier visit
    for side in (0, 1):
        dips = yield from _one_line_of_each(
            request["field_mT"], expected_MHz[:, side], wanted_MHz, is_known
        )
        lines_MHz[:, side] += [dip.offset_MHz for dip in dips]
        errors_MHz += [dip.error_MHz for dip in dips]
    return {
        "odmr_MHz": lines_MHz.round(3).tolist(),
        "odmr_err_MHz": round(float(max(errors_MHz)), 3),
    }


def _one_line_of_each(
    field_mT: list[float], expected_MHz: Any, wanted_MHz: float, is_known: bool
) -> Generator[dict[str, Any], Any, list[_Dip]]:
    points: list[list[tuple[float, float, float, float]]] = [[], []]

    def measure(offsets_MHz: Any, shots: dict[int, int]) -> Generator[dict[str, Any], Any, None]:
        """On the NVs that have shots, beside a bright reference that cancels any drift."""
        pulsed = [
            {"shots": n, "pulses": [[nv + 1, 0, _PULSE_NS, 180, 0]]} for nv, n in shots.items()
        ]
        *counted, (bright_shots, bright) = yield {
            "field_mT": field_mT,
            "frequency_MHz": (expected_MHz + offsets_MHz).tolist(),
            "shape": "square",
            "branches": [*pulsed, {"shots": max(shots.values()), "pulses": []}],
        }
        level = max(bright, 1) / bright_shots
        for nv, (played, counts) in zip(shots, counted):
            variance = level / played + level / bright_shots
            points[nv].append((offsets_MHz[nv], level - counts / played, variance, played))

    lacking = [0, 1]
    for scan in range(_MOST_SCANS):
        offsets_MHz = _SCAN_AGAIN_MHZ if is_known and scan < _MOST_SCANS - 1 else _SCAN_MHZ
        for offset_MHz in offsets_MHz if lacking else ():
            yield from measure(
                np.full(2, offset_MHz), dict.fromkeys(lacking, _FIRST_SHOTS * 3**scan)
            )
        dips = [_fitted(own) for own in points]
        lacking = [nv for nv in lacking if dips[nv].sigmas < _CLEAR_SIGMAS]
    if lacking:
        raise RuntimeError(
            f"NV {lacking[0] + 1} has no ODMR line within 18 MHz of the expected one"
        )
    for _ in range(_MOST_ROUNDS):
        shots = {
            nv: int(
                1.1
                * dip.shots_MHz2
                * min(wanted_MHz**-2 - dip.error_MHz**-2, _MOST_GROWTH * dip.error_MHz**-2)
            )
            + _FIRST_SHOTS
            for nv, dip in enumerate(dips)
            if dip.error_MHz > wanted_MHz
        }
        for flank_MHz in (-_WIDTH_MHZ, _WIDTH_MHZ) if shots else ():
            yield from measure([dip.offset_MHz + flank_MHz for dip in dips], shots)
        dips = [_fitted(own) for own in points]
    return dips
