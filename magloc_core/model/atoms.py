"""The places of a molecule's spins, as a value that can be compared, hashed and saved."""

from functools import cached_property
from typing import Any

import numpy as np

from magloc_core.model.basics import Array, InputError

MAX_ATOMS = 300_000
_DECIMALS = 4  # of a nm: all the digits that a structure file has
_LARGEST_NM = 1e4
_FLATTEST = 0.25  # an ellipsoid's shortest axis over its longest; a few labels may lie in a plane


class Atoms:
    """Offsets from the molecule's centre, in nm."""

    def __init__(self, offsets_nm: Array) -> None:
        self.offsets_nm = np.round(offsets_nm, _DECIMALS) + 0.0
        self.offsets_nm.flags.writeable = False
        self._bytes = self.offsets_nm.tobytes()

    @classmethod
    def of(cls, given: Any) -> "Atoms":
        """From rows of x, y and z, or from the lines of `text`."""
        if isinstance(given, Atoms):
            return given
        rows = given.strip().splitlines() if isinstance(given, str) else given
        try:
            if len(rows) > MAX_ATOMS:
                raise InputError(f"has {len(rows):,} atoms, but the limit is {MAX_ATOMS:,}")
            cells = [row.split() for row in rows] if isinstance(given, str) else rows
            offsets_nm = np.array(cells, dtype=float)
        except InputError:
            raise
        except (TypeError, ValueError):
            offsets_nm = np.zeros(0)
        if offsets_nm.shape[1:] != (3,) or not np.all(np.abs(offsets_nm) < _LARGEST_NM):
            raise InputError(f"needs x, y and z for each atom, within {_LARGEST_NM:g} nm of 0")
        return cls(offsets_nm)

    def __len__(self) -> int:
        return len(self.offsets_nm)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Atoms) and self._bytes == other._bytes

    def __hash__(self) -> int:
        return hash(self._bytes)

    def __repr__(self) -> str:
        return f"<{len(self)} atoms>"

    @cached_property
    def text(self) -> str:
        return "".join(f"{x} {y} {z}\n" for x, y, z in self.offsets_nm.tolist())

    def radius_and_spread(self) -> tuple[float, float]:
        """Of the even ellipsoid with the same second moments: the radius in nm of the ball of its
        volume, and the root mean square of its five shape components."""
        variances = np.linalg.eigvalsh(np.cov(self.offsets_nm.T, bias=True))
        if variances[-1] <= 0:
            return 0.0, 0.0
        log_axes = np.log(5 * np.maximum(variances, _FLATTEST**2 * variances[-1])) / 2
        return float(np.exp(log_axes.mean())), float(np.sqrt(3 * log_axes.var() / 5))
