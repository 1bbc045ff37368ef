"""A table's headings, and its numbers in one style."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from magloc_app.viewmodels.shapes import FACTOR_LABELS
from magloc_core.model import COHERENCE_LABELS, FACTORS, Array, power_of_ten, short

HEADINGS = {
    "tau_ns": "τ (ns)",
    "shift_deg": "φ (°)",
    "chi": "χ",
    "chi2": "χ²",
    "error": "±",
    "determinant": "det J (nm⁻²¹)",
    "probability": "P",
    "detuned_qubit": "Detuned",
    "a_1_kHz": "Coupling to NV 1 (kHz)",
    "a_2_kHz": "Coupling to NV 2 (kHz)",
    "echo_us": "Echo (µs)",
    "miss_nm": "Miss (nm)",
    "noise_percent": "Noise (%)",
    **{f"{axis}_nm": f"{axis} (nm)" for axis in "xyz"},
    **{f"true_{axis}_nm": f"True {axis} (nm)" for axis in "xyz"},
    **{name: f"{label} (nm⁻⁶)" for name, label in zip(FACTORS, FACTOR_LABELS, strict=True)},
    **{f"{name}_err": f"± {label}" for name, label in zip(FACTORS, FACTOR_LABELS, strict=True)},
}


def heading_text(name: str) -> str:
    return HEADINGS.get(name, name[:1].upper() + name[1:] if name.isascii() else name).replace(
        "_", " "
    )


_SAMPLED_ROWS, _MOST_DECIMALS = 500, 7
_LARGE_COUNT = 10_000


def count_text(count: int) -> str:
    """Such as 52,000 or 4.0×10⁷."""
    if abs(count) < 1_000_000:
        return f"{count:,}"
    mantissa, exponent = f"{count:.1e}".split("e")
    return mantissa + power_of_ten(int(exponent))


def plain_text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "✓" if value else "–"
    if isinstance(value, int | np.integer) and abs(int(value)) >= _LARGE_COUNT:
        return count_text(int(value))
    return short(value) if isinstance(value, float) else COHERENCE_LABELS.get(value, str(value))


def _family(name: str) -> str:
    """Columns that are read together share a style."""
    if name.startswith("eta_"):
        return "eta"
    if name.removeprefix("true_") in ("x_nm", "y_nm", "z_nm"):
        return "position"
    return name


def probability_text(value: float) -> str:
    return "< 0.1%" if value < 0.0005 else "> 99.9%" if 0.9995 < value < 1 else f"{value:.1%}"


def scientific(value: float) -> str:
    mantissa, exponent = f"{value:.3e}".split("e")
    return mantissa.replace("-", "−") + power_of_ten(int(exponent)) if value else "0"


def _number_style(family: str, columns: Mapping[str, Array]) -> Callable[[float], str]:
    if family == "probability":
        return probability_text
    every = np.abs(np.concatenate(list(columns.values())))
    if not len(sizes := every[np.isfinite(every) & (every > 0)]):
        return short
    decimals = 3 - int(np.floor(np.log10(sizes.max())))
    if family == "error":  # two digits of the smallest
        decimals = 1 - int(np.floor(np.log10(sizes.min())))
    spans_decades = family in ("eta", "determinant", "miss_nm") and sizes.min() < 1e-3
    if spans_decades or not -3 < decimals <= _MOST_DECIMALS:
        return scientific
    exact = (d for d in range(decimals) if np.allclose(sizes.round(d), sizes, rtol=1e-12, atol=0))
    decimals = next(exact, max(decimals, 0))
    return lambda value: f"{round(value, decimals) + 0.0:.{decimals}f}".replace("-", "−")


def cell_styles(columns: Mapping[str, Any]) -> list[Callable[[Any], str]]:
    """For each column, what turns a cell into text."""
    families: dict[str, dict[str, Array]] = defaultdict(dict)
    for name, values in columns.items():
        if len(values) and isinstance(values[0], float):
            families[_family(name)][name] = np.array(values[:: 1 + len(values) // _SAMPLED_ROWS])
    styles = {family: _number_style(family, own) for family, own in families.items()}

    def text(style: Callable[[float], str], value: Any) -> str:
        if not isinstance(value, float):
            return plain_text(value)
        if not np.isfinite(value):
            return "–"
        return style(value) if abs(value) < 1e9 else scientific(value)

    return [partial(text, styles.get(_family(name), short)) for name in columns]
