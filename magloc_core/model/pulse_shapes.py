"""The envelopes that a pulse can have. The panels, files, player and exports all follow this."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array


@dataclass(frozen=True)
class PulseShape:
    label: str
    #: At fractions of its length. It is symmetric, highest in the middle, and has a mean of 1.
    envelope: Callable[[Array], Array]
    is_flat: bool = False  # so that a plain switch can play it


PULSE_SHAPES = {
    "hann": PulseShape("Hann", lambda part: 1 - np.cos(2 * np.pi * part)),
    "square": PulseShape("Square", np.ones_like, is_flat=True),
}
PULSE_SHAPE_LABELS = {name: shape.label for name, shape in PULSE_SHAPES.items()}
