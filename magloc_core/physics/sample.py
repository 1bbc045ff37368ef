"""The sample as the qubits hear it: lines, each from the spins that precess alike."""

from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.schema import Path, value_at
from magloc_core.physics.coupling import DIPOLE, Law, law_of
from magloc_core.physics.factors import point_factors
from magloc_core.physics.sensor import Sensor
from magloc_core.physics.spins import COUPLING_PER_GAMMA
from magloc_core.physics.values import Values

SOURCE: Path = ("source",)
SOURCE_POSITION: Path = ("source", "position_nm")


@dataclass(frozen=True)
class Line:
    members: tuple[Path, ...]  # the first one's species and width stand for all
    shape: str

    @property
    def own_paths(self) -> list[Path]:
        """The values that move or widen it."""
        return [(*self.members[0], name) for name in ("gamma_MHz_per_T", "linewidth_kHz")]

    def linewidth_kHz(self, values: Values) -> Array:
        return values(*self.members[0], "linewidth_kHz")

    def gamma_rad_per_s_T(self, values: Values) -> Array:
        if values.has(*self.members[0], "gamma_MHz_per_T"):
            return 2e6 * np.pi * values(*self.members[0], "gamma_MHz_per_T")
        return values(*self.members[0], "gamma_rad_per_s_T")

    def coupling_of_one_spin(self, values: Values) -> Array:
        """κ in nm³ rad/s: the coupling to one component of a spin's random moment."""
        j = values(*self.members[0], "spin_j")
        return (
            COUPLING_PER_GAMMA * np.abs(self.gamma_rad_per_s_T(values)) * np.sqrt(j * (j + 1) / 3)
        )

    def is_like_source(self, experiment: Experiment) -> bool:
        own = value_at(experiment, self.members[0]).gamma_rad_per_s_T
        return own == experiment.source.gamma_rad_per_s_T

    def factors(self, values: Values, sensor: Sensor, qubits_nm: Array) -> Array:
        """Summed over its spins. Shape (fields, 4, trials)."""
        parts = [source_factors(values, member, sensor, qubits_nm) for member in self.members]
        return sum(parts[1:], parts[0])


def source_factors(values: Values, source: Path, sensor: Sensor, qubits_nm: Array) -> Array:
    law = law_with(values)
    offsets_nm = values(*source, "position_nm") - qubits_nm
    return point_factors(law, sensor, offsets_nm) * values(*source, "spins")


def law_with(values: Values) -> Law:
    coupling = values.experiment.coupling
    return (
        DIPOLE
        if coupling.law == "dipole"
        else law_of(coupling, values("coupling", "range_nm")[:, None])
    )


def source_paths(experiment: Experiment) -> list[Path]:
    return [SOURCE, *(("other_sources", k) for k in range(len(experiment.other_sources)))]


def lines_of(experiment: Experiment, with_sources: bool = True) -> list[Line]:
    """The main source's comes first."""
    groups: dict[tuple[str, float, float, float], list[Path]] = {}
    for path, source in zip(source_paths(experiment), experiment.sources, strict=True):
        kind = (source.line, source.gamma_rad_per_s_T, source.spin_j, source.linewidth_kHz)
        groups.setdefault(kind, []).append(path)
    return [Line(tuple(members), kind[0]) for kind, members in groups.items() if with_sources]
