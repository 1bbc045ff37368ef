"""The light that a shot gives, and what it costs."""

from dataclasses import dataclass
from typing import Any

from magloc_core.model.schema import Section, param

_USUAL_CONTRAST = 0.25


def _normalisation(label: str) -> Any:
    return param(
        "number",
        label,
        "What this coherence reads with no decay at all. It should be 1.",
        1.0,
        positive=True,
        high=10,
        feeds="decay",
        physical=True,
    )


@dataclass(frozen=True)
class Readout(Section):
    """The light that a shot gives, and what a shot costs.

    Example:
        light = ml.Readout(photons_per_shot=0.03, contrast=0.25, overhead_us=3)
    """

    initial_state: str = param(
        "choice",
        "Initial state",
        "A Bell state starts with twice the two-qubit coherence of |+x,+x⟩.",
        "bell",
        choices={"bell": "Bell", "separable": "Separable"},
    )
    shots: int = param(
        "integer", "Shots", "Repetitions behind each measured value.", 200_000, low=10, high=1e15
    )
    noise_factor: float = param(
        "number",
        "Readout noise",
        "As a multiple of projection noise: 1 is ideal, about 3 with spin-to-charge conversion, "
        "30 to 70 with plain fluorescence. For a real NV, state it for a field along the axis. "
        "A two-qubit coherence pays it twice, unless MagLoc plans the gate that reads it out.",
        3.0,
        unit="×",
        low=1,
        high=1e4,
    )
    overhead_us: float = param(
        "number",
        "Overhead",
        "The time each shot spends on preparation and readout.",
        100.0,
        unit="µs",
        low=0,
    )
    pulse_length_ns: float = param(
        "number",
        "Pulse length",
        "The length of a π pulse. A real NV's model allows for it; an ideal qubit's does not.",
        20.0,
        unit="ns",
        positive=True,
        feeds="pulses",
        physical=True,
    )
    clock_step_ns: float = param(
        "number",
        "Clock step",
        "The time resolution of the pulse generator.",
        1.0,
        unit="ns",
        positive=True,
        low=1e-6,
    )
    normalisation_q1: float = _normalisation("Qubit 1 scale")
    normalisation_q2: float = _normalisation("Qubit 2 scale")
    normalisation_ghz: float = _normalisation("GHZ scale")
    normalisation_singlet: float = _normalisation("Singlet scale")
    photons_per_shot: float | None = param(
        "number",
        "Photons",
        "Counted in one shot from one NV in level 0: about 0.03 with plain fluorescence. "
        "The readout noise follows from it.",
        None,
        positive=True,
        low=1e-6,
        high=1e4,
        when_empty="by the noise",
    )
    contrast: float | None = param(
        "number",
        "Contrast",
        "The share of that light which the other levels lack, in zero field.",
        None,
        positive=True,
        low=1e-3,
        high=1,
        when_empty=f"{_USUAL_CONTRAST}",
    )
    pair_scale: float | None = param(
        "number",
        "Pair's scale",
        "What a program's two-qubit row reads with perfect pulses and no decay. NVs that are "
        "neutral in some shots, or not fully polarised, lower it to about 0.65. It is fitted if "
        "the counts hold a two-qubit blank.",
        None,
        positive=True,
        high=2,
        when_empty="from the NVs",
        feeds="decay",
        physical=True,
    )

    @property
    def light(self) -> tuple[float, float]:
        """Photons and contrast. Without photons, those that give the stated readout noise."""
        contrast = self.contrast or _USUAL_CONTRAST
        implied = (8 - 2 * contrast) / (contrast * self.noise_factor) ** 2
        return self.photons_per_shot or implied, contrast
