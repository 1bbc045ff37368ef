"""The faults of the simulated bench. They are its truth, so no solver and no run reads them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from magloc_core.model.basics import InputError, naming
from magloc_core.model.schema import Param, Section, param, params_of

LEAST_POLARISATION = 0.4  # at 1/3 the three levels are equally full, and no signal is left
BENCH_PRESETS: dict[str, dict[str, Any]] = {
    "ideal": {},
    "typical": {
        "negative_shares": (0.72, 0.62),
        "polarisations": (0.9, 0.85),
        "light_factors": (1.0, 0.73),
        "contrast_factors": (0.88, 0.64),
        "t2_factors": (1.1, 0.9),
        "one_voltage": True,
        "antenna_slope": 0.05,
        "room_swing_K": 0.5,
        "magnet_return": 0.001,
        "gives_coupling": False,
        "radio_factor": 0.9,
    },
}
_PRESET = Param("choice", "", "", choices={name: name for name in BENCH_PRESETS})


def _factors(label: str, what: str) -> Any:
    help = f"Each NV's true {what}, as a multiple of the stated one."
    return param("numbers", label, help, (1.0, 1.0), unit="×", low=0.01, high=100)


@dataclass(frozen=True)
class Bench(Section):
    negative_shares: tuple[float, ...] | None = param(
        "numbers",
        "Negative",
        "For each NV, the share of the shots in which it is negative. In the others it is neutral, "
        "and ignores the pulses.",
        None,
        low=0.01,
        high=1,
        when_empty="as stated",
    )
    polarisations: tuple[float, ...] | None = param(
        "numbers",
        "Polarisation",
        "Each NV's chance of level 0 after the laser.",
        None,
        low=LEAST_POLARISATION,
        high=1,
        when_empty="as stated",
    )
    light_factors: tuple[float, ...] = _factors("Light", "count of photons")
    contrast_factors: tuple[float, ...] = _factors("Contrast", "contrast")
    t2_factors: tuple[float, ...] = _factors("T₂", "T₂")
    one_voltage: bool = param(
        "flag",
        "One voltage for each NV",
        "The lab sets its π pulses in field 1 alone. Another field changes each NV's matrix "
        "element, and so the angle, by up to 8%.",
        False,
    )
    antenna_slope: float = param(
        "number",
        "Antenna",
        "The relative change of the drive over 100 MHz, from each NV's line in field 1.",
        0.0,
        low=-0.2,
        high=0.2,
    )
    room_swing_K: float = param(
        "number",
        "Room ±",
        "The room's temperature swings by this much over four hours. Each kelvin lowers D by "
        "74 kHz, and the magnet's strength by 0.11%.",
        0.0,
        unit="K",
        low=0,
        high=10,
    )
    magnet_return: float = param(
        "number",
        "Return ±",
        "The relative error, along each axis, with which the magnet comes back to a setting.",
        0.0,
        low=0,
        high=0.05,
    )
    gives_coupling: bool = param(
        "flag",
        "The lab gives the pair's coupling",
        "It adds that to the lines when it is asked. Otherwise the run measures it with programs.",
        True,
    )

    radio_factor: float = param(
        "number",
        "Radio",
        "The angle by which the radio tone turns an electron, as a multiple of the one asked for.",
        1.0,
        unit="×",
        low=0,
        high=3,
    )
    dark_counts: float = param(
        "number",
        "Dark counts",
        "What the detector counts in one shot with no NV, from stray light and its own noise. "
        "A rate of 1,000 a second gives 0.0003 in a gate of 300 ns.",
        0.0,
        low=0,
        high=1000,
    )

    def check(self) -> None:
        for name, spec in params_of(Bench).items():
            value = getattr(self, name)
            if spec.kind == "numbers" and value is not None and len(value) != 2:
                raise InputError(f"needs a number for each NV, not {len(value)}").at(name)

    @classmethod
    def from_dict(cls, content: Any) -> Self:
        """`preset` fills in each key that is not stated."""
        if isinstance(content, Mapping) and "preset" in content:
            stated = dict(content)
            with naming("preset"):
                content = BENCH_PRESETS[_PRESET.clean(stated.pop("preset"))] | stated
        return super().from_dict(content)

    @classmethod
    def of_preset(cls, name: str) -> Self:
        return cls(**BENCH_PRESETS[name])

    @property
    def preset(self) -> str | None:
        return next((name for name in BENCH_PRESETS if self == self.of_preset(name)), None)
