"""Coupling laws: the vector g, in nm⁻³, that ties a qubit to a source."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from magloc_core.model.basics import Array, InputError
from magloc_core.model.geometry import dot, length
from magloc_core.model.sample import Coupling
from magloc_core.model.schema import suggestion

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

    Args:
        name: For `law` in [coupling].
        function: The law.

    Example:
        ml.register_coupling_law("contact", lambda r, n: n / (r**2).sum(axis=1)[:, None] ** 3)
    """
    if name in BUILT_IN_LAWS:
        raise InputError(f"'{name}' is a built-in coupling law; choose another name")
    user_laws[name] = function


def dipole_components(of_axis: Array, of_offset: Array, along: Array, r2: Array) -> Array:
    """The dipole's g = (r² n − 3 (n·r) r) / r⁵ in nm⁻³, along any chosen directions e.

    `of_axis` is e·n, `of_offset` is e·r in nm, `along` is n·r in nm, and `r2` is r² in nm². All
    four broadcast, and the result is e·g.
    """
    inverse_r2 = 1 / (r2 + _TINY_NM2)
    g = of_axis - of_offset * (along * (3 * inverse_r2))
    g *= inverse_r2 * np.sqrt(inverse_r2)
    return g


def dipole(offsets_nm: Array, axes: Array) -> Array:
    """g = (n − 3 (n·r̂) r̂) / r³."""
    along = dot(offsets_nm, axes)
    r2 = dot(offsets_nm, offsets_nm)
    return dipole_components(axes, offsets_nm, along[..., None], r2[..., None])


def exchange(offsets_nm: Array, axes: Array, range_nm: Array | float) -> Array:
    """g = n exp(−r/λ) / λ³."""
    return axes * (np.exp(-length(offsets_nm)[..., None] / range_nm) / range_nm**3)


def pseudodipolar(offsets_nm: Array, axes: Array, range_nm: Array | float) -> Array:
    """g = (n − 4 (n·r̂) r̂) exp(−r/λ) / (λ r²): anisotropic, screened, and not a power law."""
    r2 = dot(offsets_nm, offsets_nm)[..., None] + _TINY_NM2
    angular = axes - 4 * dot(offsets_nm, axes)[..., None] / r2 * offsets_nm
    return angular * (np.exp(-np.sqrt(r2) / range_nm) / (range_nm * r2))


def _call_user_law(name: str, offsets_nm: Array, axes: Array) -> Array:
    """A user's law expects unit axes, so it is called with m/|m| and its g is scaled by |m|."""
    offsets_nm, axes = np.broadcast_arrays(offsets_nm, axes)
    rows = offsets_nm.reshape(-1, 3)
    size = length(axes)[..., None] + 1e-300  # a real NV's moment is no unit vector
    g = np.asarray(user_laws[name](rows, (axes / size).reshape(-1, 3)), dtype=float)
    if g.shape != rows.shape:
        raise InputError(f"coupling law '{name}' returned the shape {g.shape}, not {rows.shape}")
    return g.reshape(offsets_nm.shape) * size


@dataclass(frozen=True)
class Law:
    """A law that takes arrays of any shape (..., 3)."""

    g: LawFunction

    @property
    def is_dipole(self) -> bool:
        return self.g is dipole


DIPOLE = Law(dipole)


def law_of(coupling: Coupling, trial_range_nm: Array | None = None) -> Law:
    """The stated law. `trial_range_nm`, of shape (trials, 1), replaces its range λ."""
    range_nm = coupling.range_nm if trial_range_nm is None else trial_range_nm
    match coupling.law:
        case "dipole":
            return DIPOLE
        case "exchange":
            return Law(partial(exchange, range_nm=range_nm))
        case "pseudodipolar":
            return Law(partial(pseudodipolar, range_nm=range_nm))
        case name if name in user_laws:
            return Law(partial(_call_user_law, name))
    hint = suggestion(coupling.law, [*BUILT_IN_LAWS, *user_laws])
    raise InputError(f"[coupling]: law: '{coupling.law}' is not known; {hint}")
