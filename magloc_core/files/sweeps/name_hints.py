"""What a sweep's file name suggests. It is only ever offered, never assumed."""

import re

_PATTERNS = {
    "field": r"(?:field|b)[-_ ]?(\d{1,3})",
    "coherence": r"(q[12]|nv[12]|ghz|singlet)",
    "pulses": r"(?:n|pulses)[-_ =]?(\d{1,5})",
    "shift_deg": r"(?:phi|shift)[_ =]?(-?\d{1,3})(?:deg)?",
}


def hints_in(name: str) -> dict[str, int | str]:
    """From a name such as B1_ghz_N42_phi90.npz."""
    hints: dict[str, int | str] = {}
    for key, pattern in _PATTERNS.items():
        found = re.findall(rf"(?<![a-z\d]){pattern}(?![a-z\d]|\.\d)", name.lower())
        if len(found) == 1:
            hints[key] = found[0].replace("nv", "q") if key == "coherence" else int(found[0])
    return hints
