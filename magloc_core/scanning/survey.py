"""The first look at a plane: choose the pulse count, and find the volcano."""

from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.geometry import length
from magloc_core.scanning.probe import Probe, Steps, grid_points, saturation_level
from magloc_core.scanning.symmetry import Samples, likely_centres

_MOST_MAP_POINTS = 324


@dataclass(frozen=True, eq=False)
class Survey:
    depth: Samples  # 1 − coherence, where the map is dark and around it
    pulses: int
    low_nm: Array
    high_nm: Array
    spacing_nm: float

    @property
    def has_signal(self) -> bool:
        scores = np.sort(self.depth.value / self.depth.error)[::-1]
        strongest = scores[: max(4, len(scores) // 8)]
        return bool(scores[0] > 4.5 or strongest.mean() > 2.6)

    @property
    def peak_chi(self) -> float:
        return float(-np.log(np.clip(1 - np.sort(self.depth.value)[-3:].mean(), 0.02, 0.999)))

    @property
    def darkest_nm(self) -> Array:
        return np.asarray(self.depth.points_nm[self.depth.value.argmax()])

    def dark_region(self) -> tuple[Array, Array]:
        """The corners of a box around all that is clearly dark, with a margin."""
        depth = self.depth
        dark = depth.value >= min(
            depth.value.max(), 0.12 * depth.value.max() + 3 * np.median(depth.error)
        )
        points = depth.points_nm[dark]
        margin = 0.8 * self.spacing_nm
        return np.maximum(points.min(axis=0) - margin, self.low_nm), np.minimum(
            points.max(axis=0) + margin, self.high_nm
        )

    def centres(self, count: int) -> list[Array]:
        return likely_centres(self.depth, self.low_nm, self.high_nm, self.spacing_nm, count)

    def rim_nm(self, centre_nm: Array) -> float:
        """How far from a centre the map is darkest."""
        weights = np.maximum(self.depth.value - 0.6 * self.depth.value.max(), 0)
        distance = np.average(length(self.depth.points_nm - centre_nm), weights=weights)
        return max(float(distance), self.spacing_nm / 2)


def _ranging_pass(probe: Probe, points_nm: Array, pulses: int) -> Steps[int]:
    """Read each point, shortening the sequence for good wherever the coherence is gone."""
    for point in points_nm:
        while True:
            value, error = yield from probe.read(point, pulses)
            if value > saturation_level(error) or pulses == probe.fewest_pulses:
                break
            pulses = probe.playable_pulses(
                min(pulses * (0.7 if value > 2 * error else 0.5), pulses - probe.pulse_step)
            )
    return pulses


def _whole_window(probe: Probe) -> tuple[Array, Array]:
    return np.full(2, -probe.half_width_nm), np.full(2, probe.half_width_nm)


def adaptive_survey(probe: Probe) -> Steps[Survey]:
    """A coarse grid, then finer ones for as long as the volcano fills little of the last."""
    budget = probe.left
    low, high = _whole_window(probe)
    side = int(np.clip(np.sqrt(0.3 * budget), 5, 13)) | 1
    pulses = probe.most_pulses
    while True:
        first = len(probe)
        spacing = float((high - low).max() / (side - 1))
        pulses = yield from _ranging_pass(probe, grid_points(low, high, side), pulses)
        survey = Survey(probe.depths(pulses, first), pulses, low, high, spacing)
        if not survey.has_signal and probe.left > side**2 + budget // 4:
            between = grid_points(low + spacing / 2, high - spacing / 2, side - 1)
            pulses = yield from _ranging_pass(probe, between, pulses)
            survey = Survey(probe.depths(pulses, first), pulses, low, high, spacing)
        side = min(side, 9 if budget < 600 else 11)
        inner_low, inner_high = survey.dark_region()
        finer = (inner_high - inner_low).max() / (side - 1) < 0.7 * spacing
        if not survey.has_signal or not finer or probe.left < side**2 + budget // 5:
            return survey
        middle, half = (inner_low + inner_high) / 2, (inner_high - inner_low).max() / 2
        middle = np.clip(middle, half - probe.half_width_nm, probe.half_width_nm - half)
        low, high = middle - half, middle + half


def raster_survey(probe: Probe, spare_reads: int) -> Steps[Survey]:
    """A few reads to choose the pulse count, then as fine a grid as the budget allows."""
    low, high = _whole_window(probe)
    trials = grid_points(low * 0.8, high * 0.8, int(np.clip(np.sqrt(probe.left) / 4, 3, 9)))
    pulses = yield from _ranging_pass(probe, trials, probe.most_pulses)
    side = max(int(np.sqrt(max(probe.left - spare_reads, 0))), 3)
    first = len(probe)
    yield from probe.read_all(grid_points(low, high, side), pulses)
    depth, step = probe.depths(pulses, first), 2 * probe.half_width_nm / (side - 1)

    def binned(low: Array, high: Array) -> Survey:
        inside = depth[np.all((depth.points_nm >= low) & (depth.points_nm <= high), axis=1)]
        cell = step * np.ceil(np.sqrt(len(inside) / _MOST_MAP_POINTS))
        return Survey(inside.merged(cell), pulses, low, high, float(cell))

    survey = binned(low - step / 2, high + step / 2)
    for _ in range(2):
        if survey.has_signal and survey.spacing_nm > step:
            inner_low, inner_high = survey.dark_region()
            survey = binned(inner_low - step, inner_high + step)
    return survey
