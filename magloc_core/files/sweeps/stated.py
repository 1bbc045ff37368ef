"""What the comments above a sweep, or the single values beside it, say of how it was taken."""

import re
from typing import Any

from magloc_core.files.datasets.tables import coherence_code
from magloc_core.files.grids import qudi
from magloc_core.files.grids.columns import NS_PER_UNIT, heading_of
from magloc_core.files.grids.numbers import parse_number
from magloc_core.model.basics import InputError
from magloc_core.model.control import MAX_PULSES
from magloc_core.model.measurements import COHERENCES

BOUNDS = {"field": (1, 10**6), "pulses": (1, MAX_PULSES), "detuned_qubit": (0, 2)}
PULSES_SWEPT = "# swept: the pulse count"
_MT_PER_UNIT = {"mt": 1.0, "millitesla": 1.0, "g": 0.1, "gauss": 0.1, "t": 1e3, "tesla": 1e3}
_NUMBER = r"(\d{1,9}(?:[.,]\d{1,17})?(?:[eE][-+]?\d{1,2})?)"
_FIELD = r"(?<![a-z])(?:b_?(?:0|z|ext|nv)?|(?:magnetic|bias|b)?[-_ ]?field(?:[_ ]strength)?)"
_UNIT, _IS = r"(mT|millitesla|G|gauss|T|tesla)", r"[\"' \t]{0,9}(?:[:=,;]|of|is|~|≈)[\"' \t,;]{0,9}"
_TAU, _TIME = r"(?<![a-z])(?:tau|τ|spacing)", r"(ns|us|µs|μs|s)"
_LONGEST = 200_000
_KEYS = {"field": "field", "coherence": "coherence", "pulses": "pulses", "shift": "shift_deg"}
_KEYS |= {"detuned_qubit": "detuned_qubit", "simulated": "simulated"}


def comment_for(name: str, text: str) -> str:
    """The comment that says what a single value does; empty if it says nothing of a sweep."""
    line = f"# {name[:200]}: {' '.join(text[:2000].split())}"
    if name.lower() == "alternating" and text in ("0", "1"):
        return f"# alternating: {text == '1'}"
    if _field_mT(line) or _nitrogen(line) or fixed_tau_ns(line) or block_pulses(line):
        return line
    key = _KEYS.get(heading_of(name).name or "")
    return f"# {key}: {text[:200]}" if key and text else ""


def stated_facts(preamble: str) -> dict[str, Any]:
    """From lines such as '# pulses: 32' and '# B = 20 mT'. qudi's own keys mean other things."""
    facts: dict[str, Any] = {}
    pattern = (
        r'^[#%/" \t]*(field|coherence|pulses|shift_deg|detuned_qubit)'
        r'[ \t]*[:=][ \t,;]*([^\s;"]+?)[,;" \t]*$'
    )
    for key, text in re.findall(pattern, qudi.without_notes(preamble), re.IGNORECASE | re.M):
        if (key := key.lower()) == "field" and _field_mT(f"field: {text}"):
            continue
        try:
            facts[key] = _fact(key, text)
        except InputError as error:
            raise error.at(f"the comment '{key}'") from None
    known = {
        "suggested_pulses": qudi.suggested_pulses(preamble),
        "field_mT": _field_mT(preamble[:_LONGEST]),
        "nitrogen": _nitrogen(preamble[:_LONGEST]),
    }
    return facts | {key: value for key, value in known.items() if value is not None}


def _fact(key: str, text: str) -> Any:
    if key == "coherence":
        return COHERENCES[coherence_code(text)]
    number = parse_number(text)
    if key not in BOUNDS:
        return number
    low, high = BOUNDS[key]
    if number != int(number) or not low <= number <= high:
        raise InputError(f"'{text}' must be a whole number from {low:,} to {high:,}")
    return int(number)


def _quantities(name: str, unit: str, text: str) -> list[tuple[str, str]]:
    """Each number and its unit, from 'B = 20 mT', 'B (mT): 20' or 'B_mT = 20'."""
    after = re.findall(rf"{name}{_IS}{_NUMBER} ?{unit}(?![a-z/])", text, re.IGNORECASE)
    before = re.findall(rf"{name}[ _(\[]{{1,2}}{unit}[)\]]?{_IS}{_NUMBER}", text, re.IGNORECASE)
    return after + [(number, own) for own, number in before]


def _only(found: list[tuple[str, str]], scales: dict[str, float]) -> float | None:
    values = {
        float(f"{float(number.replace(',', '.')) * scales[unit.lower()]:.9g}")
        for number, unit in found
    }
    return value if len(values) == 1 and 0 < (value := values.pop()) < 1e6 else None


def _field_mT(text: str) -> float | None:
    unnamed = re.findall(rf"(?<![\w.,±]){_NUMBER} ?(mT|G|[Gg]auss)(?![\w/])", text)
    return _only(_quantities(_FIELD, _UNIT, text) or unnamed, _MT_PER_UNIT)


def fixed_tau_ns(text: str) -> float | None:
    scales = NS_PER_UNIT | {"µs": 1e3, "μs": 1e3}
    return _only(_quantities(_TAU, _TIME, text[:_LONGEST]), scales)


def block_pulses(text: str) -> int | None:
    """The π pulses in one block of the only sequence that is named, such as XY8."""
    sizes = set(re.findall(r"(?i)(?<![a-z])xy-?(4|8|16)(?!\d)", text[:_LONGEST]))
    return int(sizes.pop()) if len(sizes) == 1 else None


def _nitrogen(text: str) -> str | None:
    patterns = (
        r"(?<![\w.])(1[45])-?N(?![A-Za-z\d])",
        r"\bN-(1[45])\b",
        r"(?i)(?:nitrogen|isotope)[-:=\"' ]{1,5}N?(1[45])",
    )
    text = text.replace("¹⁴", "14").replace("¹⁵", "15")
    masses = {mass for pattern in patterns for mass in re.findall(pattern, text)}
    return f"{masses.pop()}N" if len(masses) == 1 else None
