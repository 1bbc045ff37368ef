"""Numbers as a person would write them."""

import math
import sys
import unicodedata
from collections.abc import Callable, Iterable
from typing import TypeVar


def _decimals(error: float) -> int:
    """Enough for two digits of an error that starts with 1 or 2, and one of any other."""
    return -math.floor(math.log10(error / 3))


def rounded_to(value: float, error: float) -> str:
    if not 0 < error < math.inf:
        return short(value)
    decimals = _decimals(error)
    return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}".replace("-", "−")


def with_error(value: float, error: float) -> str:
    if not 0 < error < math.inf:
        return short(value)
    exponent = math.floor(math.log10(max(abs(value), error)))
    if -3 <= exponent <= 5:
        return f"{rounded_to(value, error)} ± {rounded_to(error, error)}"
    scale = 10.0**exponent
    return f"({with_error(value / scale, error / scale)}){power_of_ten(exponent)}"


def short(value: float, digits: int = 4) -> str:
    mantissa, _, exponent = f"{value + 0.0:.{digits}g}".partition("e")
    if exponent and 0 < int(exponent) < 6:
        return f"{float(f'{mantissa}e{exponent}'):.0f}".replace("-", "−")
    return mantissa.replace("-", "−") + (power_of_ten(int(exponent)) if exponent else "")


def power_of_ten(exponent: int) -> str:
    return "×10" + str(exponent).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def point(coordinates: Iterable[float], digits: int = 4) -> str:
    """Coordinates in brackets, with rounding dust beside the largest shown as zero."""
    values = list(coordinates)
    dust = 10.0 ** -(digits + 2) * max(map(abs, values))
    return "(" + ", ".join(short(v if abs(v) > dust else 0.0, digits) for v in values) + ")"


def duration(seconds: float, digits: int = 3) -> str:
    if not math.isfinite(seconds):
        return "for ever"
    for name, size in (("years", 31_557_600), ("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{short(seconds / size, digits)} {name}"
    return f"{short(seconds, digits)} s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def sentence(message: object) -> str:
    """A message that stands alone. One that starts with a file's name keeps its spelling."""
    text = str(message)
    if text.partition(" ")[0].isalpha() and text[0].isascii():
        text = text[0].upper() + text[1:]
    return text if text.endswith((".", "?")) else text + "."


def listed(items: Iterable[object], most: int = 8, conjunction: str = "") -> str:
    """With commas, and with any conjunction before the last."""
    texts = list(map(str, items))
    if len(texts) > most:
        return f"{', '.join(texts[:most])} and {len(texts) - most:,} more"
    if conjunction and len(texts) > 1:
        return f"{', '.join(texts[:-1])} {conjunction} {texts[-1]}"
    return ", ".join(texts)


T = TypeVar("T")
_PLAIN = str.maketrans(
    {
        "−": "-",
        "χ": "chi",
        "τ": "tau",
        "φ": "phi",
        "θ": "theta",
        "η": "eta",
        "π": "pi",
        "γ": "gamma",
        "σ": "sigma",
        "▸": ">",
        "≈": "~",
    }
)


def printable(text: str) -> str:
    """With plain stand-ins for what standard output cannot take. On Windows a pipe has no Greek."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def encodable(letter: str) -> str:
        if letter.encode(encoding, "ignore"):
            return letter
        plain = unicodedata.normalize("NFKD", letter).translate(_PLAIN)
        return plain.encode(encoding, "replace").decode(encoding)

    return text if encoding.lower().startswith("utf") else "".join(map(encodable, text))


def prints_anywhere(describe: Callable[[T], str]) -> Callable[[T], str]:
    """For a result's `__str__`, so that `print(result)` cannot fail."""
    return lambda result: printable(describe(result))
