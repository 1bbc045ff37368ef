"""From a map's values to its colours, and the numbers on its bar."""

from functools import cache
from typing import Any

import numpy as np
from pyqtgraph import ColorMap, colormap

from magloc_app.figures.apparatus import round_ticks
from magloc_app.figures.shapes import ColourScale, Heat
from magloc_core.model import Array, short


@cache
def viridis(reverse: bool) -> Any:
    plain = colormap.get("viridis")
    return ColorMap(plain.pos, plain.getColors()[::-1]) if reverse else plain


@cache
def _palette(reverse: bool) -> Array:
    return viridis(reverse).getLookupTable(nPts=256, alpha=True)


def _fraction(scale: ColourScale, values: Array) -> Array:
    if scale.log:
        return np.log(np.maximum(values, 1e-300) / scale.low) / np.log(scale.high / scale.low)
    return (values - scale.low) / (scale.high - scale.low)


def heat_pixels(heat: Heat) -> Array:
    """RGBA bytes, [x, y, 4]."""
    levels = np.clip(np.nan_to_num(_fraction(heat.scale, heat.values), posinf=1), 0, 1)
    pixels = _palette(heat.scale.reverse).take((255 * levels).astype(np.uint8), axis=0)
    pixels[np.isnan(heat.values)] = 0
    if heat.hatched is not None:
        pixels[heat.hatched & (np.indices(levels.shape).sum(axis=0) % 5 == 0)] = (
            200,
            200,
            200,
            255,
        )
    for region in heat.regions:
        paint, under = np.array([*bytes.fromhex(region.colour[1:]), 255]), pixels[region.mask]
        under = np.where(under[:, 3:], under, 255)
        pixels[region.mask] = under + region.opacity * (paint - under)
    return pixels


def scale_ticks(scale: ColourScale) -> list[tuple[float, str]]:
    """Round values, each with its place on the bar from 0 to 1."""
    if scale.log:
        decades = 10.0 ** np.arange(np.floor(np.log10(scale.low)), np.log10(scale.high) + 1)
        steps = [1, 2, 5] if len(decades) < 5 else [1]
        values = np.outer(decades[:: 1 + len(decades) // 8], steps).ravel()
    else:
        values = round_ticks(scale.low, scale.high, 5)
    places = zip(_fraction(scale, values).tolist(), values.tolist(), strict=True)
    return [(place, short(value)) for place, value in places if -1e-9 <= place <= 1 + 1e-9]
