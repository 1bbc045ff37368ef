"""Coupling laws: the vector g, in nm⁻³, that ties a qubit to a source."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from magloc_core.model.basics import Array, InputError
from magloc_core.model.geometry import dot, length
from magloc_core.model.schema import suggestion
from magloc_core.model.setup import Coupling

#: (offsets from qubit to source in nm, unit qubit axes) → g in nm⁻³. All have the shape (n, 3).
LawFunction = Callable[[Array, Array], Array]

BUILT_IN_LAWS = {
    "dipole": "Dipole",
    "exchange": "Isotropic exchange",
    "pseudodipolar": "Pseudodipolar",
}
user_laws: dict[str, LawFunction] = {}

_TINY_NM2 = 1e-40  # keeps g finite on the qubit itself


def register_coupling_law(name: str, function: LawFunction) -> None:
    """Make a law of your own available as `law = name` in an experiment's [coupling].

    `function(offsets_nm, axes)` takes two arrays of shape (n, 3), the vectors from qubit to source
    and the qubit's unit axis, and returns g in nm⁻³ with the same shape.
    """
    if name in BUILT_IN_LAWS:
        raise InputError(f"'{name}' is a built-in coupling law; choose another name")
    user_laws[name] = function


def dipole(offsets_nm: Array, axes: Array) -> Array:
    """g = (r² n − 3 (n·r) r) / r⁵."""
    inverse_r2 = 1 / (dot(offsets_nm, offsets_nm) + _TINY_NM2)
    along = 3 * dot(offsets_nm, axes) * inverse_r2
    inverse_r3 = inverse_r2 * np.sqrt(inverse_r2)
    return np.asarray((axes - along[..., None] * offsets_nm) * inverse_r3[..., None])


def _dipole_gradient(offsets_nm: Array, axes: Array) -> Array:
    inverse_r2 = 1 / (dot(offsets_nm, offsets_nm) + _TINY_NM2)
    along = dot(offsets_nm, axes)
    scale = -3 * inverse_r2**2 * np.sqrt(inverse_r2)
    partner = (axes - (2.5 * along * inverse_r2)[..., None] * offsets_nm) * scale[..., None]
    half = np.einsum("...i,...j->...ij", partner, offsets_nm)
    gradient = half + half.swapaxes(-1, -2)
    np.einsum("...ii->...i", gradient)[...] += (along * scale)[..., None]
    return np.asarray(gradient)


def exchange(offsets_nm: Array, axes: Array, range_nm: float) -> Array:
    """g = n exp(−r/λ) / λ³."""
    return np.asarray(axes * (np.exp(-length(offsets_nm) / range_nm) / range_nm**3)[..., None])


def pseudodipolar(offsets_nm: Array, axes: Array, range_nm: float) -> Array:
    """g = (n − 4 (n·r̂) r̂) exp(−r/λ) / (λ r²): anisotropic, screened, and not a power law."""
    r2 = dot(offsets_nm, offsets_nm) + _TINY_NM2
    shape = axes - (4 * dot(offsets_nm, axes) / r2)[..., None] * offsets_nm
    return np.asarray(shape * (np.exp(-np.sqrt(r2) / range_nm) / (range_nm * r2))[..., None])


def _call_user_law(name: str, offsets_nm: Array, axes: Array) -> Array:
    offsets_nm, axes = np.broadcast_arrays(offsets_nm, axes)
    rows = offsets_nm.reshape(-1, 3)
    g = np.asarray(user_laws[name](rows, axes.reshape(-1, 3)), dtype=float)
    if g.shape != rows.shape:
        raise InputError(f"coupling law '{name}' returned the shape {g.shape}, not {rows.shape}")
    return g.reshape(offsets_nm.shape)


@dataclass(frozen=True)
class Law:
    """A law that takes arrays of any shape (..., 3)."""

    g: LawFunction

    @property
    def is_dipole(self) -> bool:
        return self.g is dipole

    def gradient(self, offsets_nm: Array, axes: Array) -> Array:
        """∂g_i/∂r_j in nm⁻⁴, shape (..., 3, 3)."""
        if self.is_dipole:
            return _dipole_gradient(offsets_nm, axes)
        step = 1e-5 * length(offsets_nm)[..., None] + 1e-20
        columns = [
            (self.g(offsets_nm + step * e, axes) - self.g(offsets_nm - step * e, axes)) / (2 * step)
            for e in np.eye(3)
        ]
        return np.stack(columns, axis=-1)


def law_of(coupling: Coupling) -> Law:
    match coupling.law:
        case "dipole":
            return Law(dipole)
        case "exchange":
            return Law(partial(exchange, range_nm=coupling.range_nm))
        case "pseudodipolar":
            return Law(partial(pseudodipolar, range_nm=coupling.range_nm))
        case name if name in user_laws:
            return Law(partial(_call_user_law, name))
    hint = suggestion(coupling.law, [*BUILT_IN_LAWS, *user_laws])
    raise InputError(f"[coupling]: law: '{coupling.law}' is not known; {hint}")
