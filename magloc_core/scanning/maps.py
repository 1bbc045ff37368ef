"""The picture of a view's reads. It is for the eye only: the strategy never uses it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.physics.forward import baselines, sensitivities
from magloc_core.scanning.instrument import Read
from magloc_core.scanning.null_setup import view_frames
from magloc_core.scanning.probe import saturation_level
from magloc_core.scanning.reads import read_settings_of

_DARKEST = 0.03  # a coherence below this is lost in the noise


class CellReads(NamedTuple):
    """The mean of the reads in each cell that has an unsaturated one."""

    u_nm: Array
    v_nm: Array
    chi: Array
    chi_error: Array


@dataclass(frozen=True, eq=False)
class MapImage:
    axis_nm: Array  # the cells' centres, along u and along v
    coherence: Array  # [u, v], without the decay by T2; NaN where nothing has been read
    pulses: int  # that all reads are referred to, since χ grows as n²
    chi_per_eta_nm6: float  # for the stated spin count
    reads: CellReads

    @property
    def chi(self) -> Array:
        return -np.log(np.maximum(self.coherence, _DARKEST))


class ScanMap:
    """Reads summed into a fixed grid, so that a picture costs the same however many there are."""

    def __init__(self, experiment: Experiment, view: int) -> None:
        self._experiment, self._view = experiment, view
        half_width = view_frames(experiment)[view].half_width_nm
        is_raster = experiment.scan.strategy == "raster"
        self._side = np.sqrt(experiment.scan.reads / len(experiment.scan.views)) if is_raster else 9
        cells = int(np.clip(self._side, 96, 256))
        self._axis_nm = np.linspace(-half_width, half_width, cells)
        self._weight, self._sum = np.zeros((2, cells, cells))
        # Of unsaturated reads: the weights, and with those u, v and χ/n².
        self._clear = np.zeros((4, cells, cells))
        self._seen = 0
        self._fewest_pulses: dict[bool, int] = {}  # of the user's reads, and of the strategy's

    def add(self, reads: Sequence[Read], count: int) -> None:
        """Take in whatever is new among the first `count` reads."""
        rows = [
            (r.u_nm, r.v_nm, r.pulses, r.manual, value, error)
            for r, _, value, error, _ in reads[self._seen : count]
            if r.view == self._view and not r.back_nm
        ]
        self._seen = max(self._seen, count)
        if not rows:
            return
        u, v, pulses, manual, value, error = np.array(rows).T
        kept = baselines(self._experiment, read_settings_of(self._experiment, pulses)) + 1e-9
        value, error = np.maximum(value / kept, _DARKEST), np.maximum(error, 1e-4) / kept
        # A saturated read stands only until a better one of the same cell comes.
        weight = (pulses**2 / error) ** 2 * np.where(value > saturation_level(error), 1, 1e-9)
        step, last = self._axis_nm[1] - self._axis_nm[0], len(self._axis_nm) - 1
        cell = tuple(
            np.clip(np.rint((x - self._axis_nm[0]) / step), 0, last).astype(int) for x in (u, v)
        )
        np.add.at(self._weight, cell, weight)
        np.add.at(self._sum, cell, -weight * np.log(value) / pulses**2)
        clear = (value * pulses**2 / error) ** 2 * (value > saturation_level(error))
        for total, each in zip(self._clear, (1, u, v, -np.log(value) / pulses**2), strict=True):
            np.add.at(total, cell, clear * each)
        for kind in np.unique(manual > 0).tolist():
            fewest = int(pulses[manual == kind].min())
            self._fewest_pulses[kind] = min(fewest, self._fewest_pulses.get(kind, fewest))

    def image(self) -> MapImage:
        own = self._experiment.sequences[1].pulses
        pulses = self._fewest_pulses.get(False) or self._fewest_pulses.get(True, own)
        is_read = self._weight > 0
        chi = np.clip(self._sum / np.where(is_read, self._weight, 1) * pulses**2, -1, 30)
        coherence = _filled(np.exp(-chi), is_read, len(self._axis_nm) / self._side * 0.55)
        settings = read_settings_of(self._experiment, pulses)
        per_eta = float(sensitivities(self._experiment, settings)[0, 0])
        weight, u, v, rate = self._clear[:, self._clear[0] > 0]
        reads = CellReads(
            u / weight, v / weight, rate / weight * pulses**2, pulses**2 / np.sqrt(weight)
        )
        return MapImage(self._axis_nm, coherence, pulses, per_eta, reads)


def _filled(values: Array, known: Array, reach_cells: float) -> Array:
    """Scattered values as a smooth image, coarse to fine, each level fitting what the last left."""
    if not known.any():
        return np.full(known.shape, np.nan)
    index = np.arange(len(values))

    def blurred(image: Array, width: float) -> Array:
        kernel = np.exp(np.maximum(-(((index[:, None] - index) / width) ** 2) / 2, -50))
        return kernel @ image @ kernel

    image = np.full(values.shape, values[known].mean())
    for width in np.geomspace(len(values) / 6, 0.6, 9):
        neighbours = blurred(known, width)
        # Only where several reads agree, so that a lone one does not become a spike.
        trust = np.clip((neighbours - 1.0) / 1.0, 0, 1) / np.maximum(neighbours, 1e-9)
        for _ in range(2):
            image += trust * blurred((values - image) * known, width)
    return np.where(blurred(known, max(reach_cells, 0.5)) > 0.5, image, np.nan)
