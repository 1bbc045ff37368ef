"""The sample as spectral lines. Each comes from the spins that precess alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import RADIUS, Experiment
from magloc_core.model.sample import Source
from magloc_core.model.schema import Path, value_at
from magloc_core.physics.coupling import DIPOLE, Law, law_of
from magloc_core.physics.factors import point_factors
from magloc_core.physics.molecule import ellipsoid_rule
from magloc_core.physics.sensor import Sensor
from magloc_core.physics.spins import coupling_of_one_spin
from magloc_core.physics.surface import slab_factors
from magloc_core.physics.values import Values, stacked

SOURCE: Path = ("source",)
SOURCE_POSITION: Path = ("source", "position_nm")
#: Under this name a source can be tried with a matrix whose columns are the sensor's axes.
FRAME = "frame"
_ATOMS_AT_A_TIME = 4096  # which bounds the memory that a large molecule takes


@dataclass(frozen=True)
class Line:
    """Sources with the same γ, J and line shape. They share their weights, so their factors add."""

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

    def rates(self, values: Values, field_indices: Array) -> Array:
        """The signed Ω = −γB in rad/s, (fields, trials)."""
        strengths_mT = stacked(values("fields", k, "strength_mT") for k in field_indices.tolist())
        return -1e-3 * self.gamma_rad_per_s_T(values) * strengths_mT

    def power(self, values: Values) -> Array:
        """κ² of one spin, which turns its summed factors into rad²/s²."""
        spin_j = values(*self.members[0], "spin_j")
        return coupling_of_one_spin(self.gamma_rad_per_s_T(values), spin_j) ** 2

    def is_like_source(self, experiment: Experiment) -> bool:
        own = value_at(experiment, self.members[0]).gamma_rad_per_s_T
        return own == experiment.source.gamma_rad_per_s_T

    def factors(self, values: Values, sensor: Sensor, qubits_nm: Array) -> Array:
        """η in nm⁻⁶, summed over its spins. Shape (fields, 4, trials)."""
        parts = [source_factors(values, member, sensor, qubits_nm) for member in self.members]
        return sum(parts[1:], parts[0])


@dataclass(frozen=True)
class SurfaceLine(Line):
    """The spins on the diamond's surface, as a layer or a half space of even density."""

    def factors(self, values: Values, sensor: Sensor, qubits_nm: Array) -> Array:
        is_layer = values.has("surface", "thickness_nm")
        thickness_nm = values("surface", "thickness_nm") if is_layer else None
        eta = slab_factors(sensor, qubits_nm, values("surface", "z_nm"), thickness_nm)
        return eta * values("surface", "density_per_nm3")


def source_factors(values: Values, source: Path, sensor: Sensor, qubits_nm: Array) -> Array:
    """N Σ_k w_k η(centre + x_k) in nm⁻⁶, for one source of N spins. Shape (fields, 4, trials).

    The x_k are its atoms, or the cubature nodes of its ellipsoid. Their weights w_k add up to 1.

    A point source has the one offset x = 0. If a FRAME is tried, the x_k are first turned into the
    sensor's coordinates by that matrix's transpose. `source` is the source's path in `values`, and
    `qubits_nm` (2, 3, trials) holds the qubits' places.
    """
    law = law_with(values)
    spins = values(*source, "spins")
    offsets_nm = values(*source, "position_nm") - qubits_nm
    if (body := _body(values, source)) is None:
        return point_factors(law, sensor, offsets_nm) * spins
    nodes_nm, weights = body
    if (frame := values.tried(*source, FRAME)) is not None:
        nodes_nm = np.tensordot(frame.T, nodes_nm, 1)
    total: Any = 0.0
    for start in range(0, len(weights), _ATOMS_AT_A_TIME):
        block = slice(start, start + _ATOMS_AT_A_TIME)
        eta = point_factors(law, sensor, offsets_nm[:, :, None] + nodes_nm[:, block])
        total = total + weights[block] @ eta
    return total * spins


def _body(values: Values, source: Path) -> tuple[Array, Array] | None:
    """Offsets from a source's centre (3, nodes, trials) and their weights; None for a point."""
    stated = value_at(values.experiment, source)
    if stated.atoms_nm is not None:
        count = len(stated.atoms_nm)
        return stated.turned_atoms_nm.T[..., None], np.full(count, 1 / count)
    if stated.radius_nm or values.tried(*source, "radius_nm") is not None:
        degree = 7 if _may_be_large(values.experiment, stated) else 5
        return ellipsoid_rule(values(*source, "radius_nm"), values(*source, "shape"), degree)
    return None


def _may_be_large(experiment: Experiment, source: Source) -> bool:
    """Whether the radius may exceed a third of the pair's separation, and needs the finer rule.

    The separation is also about the distance at which the pair can see a source.
    """
    doubt = experiment.uncertainties.get(RADIUS)
    largest_nm = np.max(doubt.bounds) if doubt and doubt.bounds else source.radius_nm or 0
    return bool(largest_nm > experiment.separation_nm / 3)


def law_with(values: Values) -> Law:
    """The experiment's coupling law, with any trial values of its range."""
    coupling = values.experiment.coupling
    return (
        DIPOLE
        if coupling.law == "dipole"
        else law_of(coupling, values("coupling", "range_nm")[:, None])
    )


def source_paths(experiment: Experiment) -> list[Path]:
    return [SOURCE, *(("other_sources", k) for k in range(len(experiment.other_sources)))]


def lines_of(experiment: Experiment, with_sources: bool = True) -> list[Line]:
    """The main source's comes first, and the surface's last."""
    groups: dict[tuple[str, float, float, float], list[Path]] = {}
    for path, source in zip(source_paths(experiment), experiment.sources, strict=True):
        kind = (source.line, source.gamma_rad_per_s_T, source.spin_j, source.linewidth_kHz)
        groups.setdefault(kind, []).append(path)
    lines = [Line(tuple(members), kind[0]) for kind, members in groups.items() if with_sources]
    if experiment.surface is not None:
        lines.append(SurfaceLine((("surface",),), experiment.surface.line))
    return lines
