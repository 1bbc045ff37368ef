"""Column headings: their meaning and unit, however they are spelled."""

import math
import re
import unicodedata
from dataclasses import dataclass

from magloc_core.model.basics import InputError

_FACTOR_SPELLINGS = {
    "eta_11": "eta11",
    "eta_22": "eta22",
    "eta_sym": "etasym etasymmetric",
    "eta_anti": "etaanti etaantisym etaantisymmetric",
}
_ERROR_WORDS = "error err sigma stderr standarderror uncertainty"
_SPELLINGS = {
    "field": "field fieldnumber fieldno",
    "coherence": "coherence",
    "pulses": "pulses npulses pulsecount",
    "tau": "tau time controlledvariable pulsespacing spacing delay frequency freq",
    "shift": "shift phi phase",
    "value": "value signal signal1 contrast w",
    "value2": "signal2",
    "error": (
        f"{_ERROR_WORDS} error1 valueerr valueerror signalerr signalerror coherenceerr "
        "coherenceerror"
    ),
    "error2": "error2",
    "detuned_qubit": "detunedqubit",
    "shots": "shots",
    "simulated": "simulated",
    "use": "use",
    "file": "file filename",
    **_FACTOR_SPELLINGS,
    **{
        f"{name}_err": " ".join(
            s + word for s in spellings.split() for word in _ERROR_WORDS.split()
        )
        for name, spellings in _FACTOR_SPELLINGS.items()
    },
}
NAMES = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings.split()}

NS_PER_UNIT = {"ps": 1e-3, "ns": 1.0, "us": 1e3, "ms": 1e6, "s": 1e9, "sec": 1e9}
HZ_PER_UNIT = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_DEGREES = {"": 1.0, "deg": 1.0, "degree": 1.0, "degrees": 1.0, "rad": 180 / math.pi}
_LENGTHS_NM = {"nm": 1.0, "um": 1e3, "m": 1e9, "a": 0.1}
_PER_NM6 = {"": 1.0} | {
    spelling: size**-6
    for name, size in _LENGTHS_NM.items()
    for spelling in (f"{name}-6", f"1/{name}6", f"/{name}6", f"{name}6")
}
_SUFFIXES = sorted({*NS_PER_UNIT, *HZ_PER_UNIT, *_DEGREES, "nm6"} - {""}, key=len, reverse=True)
_SYMBOLS = str.maketrans(
    {
        "η": "eta",
        "τ": "tau",
        "φ": "phi",
        "σ": "sigma",
        "μ": "u",
        "°": "deg",
        "−": "-",
        "–": "-",
        "å": "a",
    }
)


@dataclass(frozen=True)
class Heading:
    text: str
    name: str | None  # None if it is not one of ours
    units: tuple[str, ...] = ()  # as in "tau_ns (ns)", it may be stated twice

    @property
    def unit(self) -> str:
        if len({unit[:3] for unit in self.units}) > 1:
            raise InputError(f"column '{self.text}' states two different units")
        return self.units[0] if self.units else ""

    def scale(self) -> float:
        """What turns this column into the format's own unit. τ has rules of its own."""
        name, unit = self.name or "", self.unit
        if name.startswith(("value", "error")):
            return 0.01 if unit == "%" else 1.0
        known = _PER_NM6 if name.startswith("eta") else _DEGREES if name == "shift" else {"": 1.0}
        if name == "tau":
            known = NS_PER_UNIT
        if unit not in known:
            raise InputError(f"column '{self.text}' has a unit that does not suit it, '{unit}'")
        return known[unit]


def heading_of(text: str) -> Heading:
    plain = unicodedata.normalize("NFKC", text[:200]).lower().translate(_SYMBOLS).strip(" #\"'")
    units = []
    if match := re.fullmatch(r"(.+?)\s*(?:[(\[](.*)[)\]]|(?:/| in |,)(.+))", plain):
        plain, unit = match[1], re.sub(r"[\s^{}*]", "", match[2] or match[3] or "")
        units = [unit] if unit not in ("", "-", "1", "#", "count") else []
    key = re.sub(r"[^a-z0-9]", "", plain)
    for suffix in ("", *_SUFFIXES):
        stem = key.removesuffix(suffix)
        if stem in NAMES and (not suffix or NAMES[stem] in ("tau", "shift") or suffix == "nm6"):
            if suffix == "s" and not re.search(r"[^a-z]s$", plain):
                continue  # "times" is a plural, not seconds
            return Heading(text.strip(), NAMES[stem], (*units, suffix) if suffix else tuple(units))
    return Heading(text.strip(), None, tuple(units))
