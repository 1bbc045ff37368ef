"""From a map's values to its colours."""

from functools import cache, lru_cache
from typing import Any

import numpy as np
from pyqtgraph import ColorMap, colormap

from magloc_app.viewmodels.shapes import ColourScale, Heat
from magloc_app.viewmodels.ticks import bar_places
from magloc_core.model import Array


@cache
def colormap_of(name: str, reverse: bool = False) -> Any:
    plain = ColorMap([0, 1], [(0, 0, 0), (255, 255, 255)]) if name == "gray" else colormap.get(name)
    return ColorMap(plain.pos, plain.getColors()[::-1]) if reverse else plain


@cache
def _palette(name: str, reverse: bool) -> Array:
    return colormap_of(name, reverse).getLookupTable(nPts=256, alpha=True)


def colours_of(scale: ColourScale, values: Array) -> Array:
    """RGBA bytes along a last axis."""
    levels = np.clip(np.nan_to_num(bar_places(scale, values), posinf=1), 0, 1)
    return _palette(scale.colormap, scale.reverse).take((255 * levels).astype(np.uint8), axis=0)


@lru_cache(maxsize=3)
def heat_pixels(heat: Heat) -> Array:
    """RGBA bytes, [x, y, 4]. A worker may ask first, to spare the GUI thread."""
    pixels = colours_of(heat.scale, heat.values)
    pixels[np.isnan(heat.values)] = 0
    if heat.hatched is not None:
        pixels[heat.hatched & (np.indices(heat.values.shape).sum(axis=0) % 5 == 0)] = (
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
