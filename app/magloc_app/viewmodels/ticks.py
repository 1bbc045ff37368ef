"""Round numbers for an axis or a colour bar.

Matplotlib's locators do the same, but the first screen needs ticks, and importing Matplotlib would
delay it by half a second.
"""

from collections.abc import Sequence

import numpy as np

from magloc_app.viewmodels.shapes import ColourScale
from magloc_core.model import Array, short


def round_step(at_least: float) -> float:
    decade = 10.0 ** np.floor(np.log10(at_least))
    return float(decade * next(m for m in (1, 2, 5, 10) if m * decade >= at_least * 0.999))


def round_ticks(low: float, high: float, count: int) -> Array:
    step = round_step((high - low) / count)
    return step * np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1)


def inner_ticks(low: float, high: float) -> Array:
    """Two or three, clear of the ends, where a neighbouring panel's would meet them."""
    margin = 0.1 * (high - low)
    options = (round_ticks(low + margin, high - margin, count) for count in range(1, 8))
    ticks = next(ticks for ticks in options if len(ticks) >= 2)
    return ticks[:: 1 + (len(ticks) > 3)]


def tick_texts(values: Sequence[float]) -> list[str]:
    """Evenly spaced numbers, all with the same decimals."""
    step = abs(values[1] - values[0]) if len(values) > 1 else 0
    if not 1e-6 < step < 1e6 or max(map(abs, values)) < 1e-3:
        return [short(0.0 if abs(value) < 1e-6 * step else value, 8) for value in values]
    exact = (
        d for d in range(9) if np.allclose(np.round(values, d), values, rtol=0, atol=step / 1e3)
    )
    decimals = next(exact, 9)
    return [f"{round(value, decimals) + 0.0:.{decimals}f}".replace("-", "−") for value in values]


def bar_places(scale: ColourScale, values: Array) -> Array:
    """From 0 at the low end of a colour bar to 1 at its high end."""
    if scale.log:
        return np.log(np.maximum(values, 1e-300) / scale.low) / np.log(scale.high / scale.low)
    return (values - scale.low) / (scale.high - scale.low)


def scale_ticks(scale: ColourScale) -> Array:
    values = round_ticks(scale.low, scale.high, 5)
    if scale.log and scale.high > 6 * scale.low:
        decades = 10.0 ** np.arange(np.floor(np.log10(scale.low)), np.log10(scale.high) + 1)
        steps = [1, 2, 5] if len(decades) < 5 else [1]
        values = np.outer(decades[:: 1 + len(decades) // 8], steps).ravel()
    return values[np.abs(bar_places(scale, values) - 0.5) <= 0.5 + 1e-9]
