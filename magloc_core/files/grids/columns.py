"""Column headings: their meaning and unit, however they are spelled."""

import dataclasses
import math
import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property

from magloc_core.model.basics import InputError

_FACTOR_SPELLINGS = {
    "eta_11": "eta11",
    "eta_22": "eta22",
    "eta_sym": "etasym etasymmetric",
    "eta_anti": "etaanti etaantisym etaantisymmetric",
}
_ERROR_WORDS = (
    "error err errors errs errorbar errorbars sigma stderr stderror sterr ste se standarderror "
    "uncertainty std stdev stddev sd sem unc"
)
_SPELLINGS = {
    "field": "field fieldnumber fieldno fieldindex",
    "coherence": "coherence",
    "pulses": "pulses npulses pulsecount n npi pipulses numberofpulses numpulses pulsenumber "
    "numpipulses numberofpipulses",
    "tau": "tau time controlledvariable pulsespacing spacing delay frequency freq",
    "shift": "shift phi phase phaseshift",
    "value": "value signal signal1 contrast w",
    "value2": "signal2",
    "error": (
        f"{_ERROR_WORDS} error1 "
        + " ".join(
            stem + word
            for stem in ("value", "signal", "coherence", "contrast", "w")
            for word in _ERROR_WORDS.split()
        )
    ),
    "error2": "error2",
    "detuned_qubit": "detunedqubit detuned",
    "shots": "shots repetitions",
    "simulated": "simulated",
    "use": "use",
    "file": "file filename",
    **_FACTOR_SPELLINGS,
    **{
        f"{name}_err": " ".join(
            f"{s}{word} {word}{s}" for s in spellings.split() for word in _ERROR_WORDS.split()
        )
        for name, spellings in _FACTOR_SPELLINGS.items()
    },
}
NAMES = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings.split()}

NS_PER_UNIT = {"ps": 1e-3, "ns": 1.0, "us": 1e3, "ms": 1e6, "s": 1e9, "sec": 1e9}
HZ_PER_UNIT = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_UNIT_WORDS = {
    **dict.fromkeys(("nanoseconds", "nanosecond", "nsec"), "ns"),
    **dict.fromkeys(("microseconds", "microsecond", "usec", "mus"), "us"),
    **dict.fromkeys(("seconds", "second"), "s"),
    **dict.fromkeys(("percent", "pct"), "%"),
}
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
        "π": "pi",
        "±": " error ",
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

    @property
    def is_a_time(self) -> bool:
        return bool(set(self.units) & set(NS_PER_UNIT))

    @cached_property
    def words(self) -> tuple[str, ...]:
        """Its words and numbers, without what is in brackets."""
        text = re.sub(r"[(\[].*?[)\]]", " ", _plain(self.text))
        return tuple(re.findall(r"[a-z]+|\d+", text))

    def scale(self) -> float:
        """What turns this column into the format's own unit. τ has rules of its own."""
        name, unit = self.name or "", self.unit
        if name.startswith(("value", "error")):
            return 0.01 if unit == "%" else 1.0
        if name.endswith("_err") and unit == "%":
            raise InputError(
                f"column '{self.text}' is in %; give each factor's error in its own unit"
            )
        known = _PER_NM6 if name.startswith("eta") else _DEGREES if name == "shift" else {"": 1.0}
        if name == "tau":
            known = NS_PER_UNIT
        if unit not in known:
            raise InputError(f"column '{self.text}' has a unit that does not suit it, '{unit}'")
        return known[unit]


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text[:200]).lower().replace("+/-", "±").replace("+-", "±")
    return text.translate(_SYMBOLS).strip(" #\"'")


def heading_of(text: str) -> Heading:
    whole = plain = re.sub(r"\s*/\s*2(?!\d)", " half ", _plain(text)).strip()  # as in τ/2
    units = []
    if len(brackets := re.findall(r"[(\[][^()\[\]]*[)\]]", plain)) > 1:  # as in "t (ns) - A (mean)"
        known = (*NS_PER_UNIT, *HZ_PER_UNIT, *_UNIT_WORDS, "%")
        for remark in (each for each in brackets if each[1:-1].strip() not in known):
            whole = plain = plain.replace(remark, "").strip()
    if match := re.fullmatch(r"(.+?)\s*(?:[(\[](.*)[)\]]|(?:/| in |,)(.+))", plain):
        plain, unit = match[1], re.sub(r"[\s^{}*]", "", match[2] or match[3] or "")
        unit = _UNIT_WORDS.get(unit, unit)
        units = [unit] if unit not in ("", "-", "1", "#", "count", "a.u.", "arb.u.") else []
    units = units or (["%"] if re.search(r"%$|(?<![a-z])(percent|pct)$", whole) else [])
    key = re.sub(r"[^a-z0-9]", "", re.sub(r"(?<![a-z])(percent|pct)$", "", plain))
    for suffix in ("", *_SUFFIXES):
        stem = key.removesuffix(suffix)
        if stem in NAMES and (not suffix or NAMES[stem] in ("tau", "shift") or suffix == "nm6"):
            if suffix == "s" and not re.search(r"[^a-z]s$", plain):
                continue  # "times" is a plural, not seconds
            return Heading(text.strip(), NAMES[stem], (*units, suffix) if suffix else tuple(units))
    return Heading(text.strip(), None, tuple(_unit_among_words(whole) or units))


def _unit_among_words(plain: str) -> list[str]:
    """As in "detection_frequency_MHz" and "Time (ns) - Plot 0"."""
    words = [_UNIT_WORDS.get(word, word) for word in re.findall(r"[a-z]+|%", plain)]
    return [word for word in words[1:] if word in (*NS_PER_UNIT, *HZ_PER_UNIT, "%")][:1]


def with_errors_attached(headings: list[Heading]) -> list[Heading]:
    """Bare "±" or "error" columns, one for each factor, are the factors' errors in order."""
    factors = [heading.name for heading in headings if heading.name in _FACTOR_SPELLINGS]
    if len(factors) != sum(heading.name == "error" for heading in headings):
        return headings
    return [
        dataclasses.replace(heading, name=f"{factors.pop(0)}_err")
        if heading.name == "error"
        else heading
        for heading in headings
    ]


#: The words that tell what a sweep's column is, where its whole name does not. The first wins.
_WORDS = {
    "other": (
        "timestamp date elapsed index idx id temperature temp sweeps averages power fit fitted "
        "residual residuals comment comments"
    ),
    "error": f"{_ERROR_WORDS} yerr dy deviation noise uncertainties",
    "axis": (
        "tau taus wait time times t delay delays spacing frequency frequencies freq f x duration "
        "interpulse"
    ),
    "reference": "reference references ref refs background bg bkg dark alternating alt",
    "transition": "transition flip excitation",
    "population": "population populations pop p px prob probability",
    "counts": "counts count photons pl fluorescence fluo emission cps kcps bright",
    "coherence": "coherence contrast visibility signal signals sig value values w c l sx sy sz",
    "signal": "y amplitude echo mean avg average data intensity norm normalized normalised",
}
#: Beside one of these, "x" is the phase of a pulse, and no axis.
_OF_A_PHASE = {"p", "population", "probability", "sig", "signal", "ref", "reference", "counts"}
SIGNAL_KINDS = ("transition", "population", "counts", "coherence", "signal")


def kind_of(heading: Heading) -> str:
    """One of the keys above, or "" if the name says nothing."""
    words = set(heading.words)
    if "sigma" in words and words & {"x", "y", "z"}:
        return "coherence"
    if words & _OF_A_PHASE:
        words -= {"x"}
    if len(words) > 1:
        words -= {"t", "f"} if not set(heading.units) & {*NS_PER_UNIT, *HZ_PER_UNIT} else set()
    for kind, known in _WORDS.items():
        if words & set(known.split()):
            is_normalised = kind == "counts" and "contrast" in words
            return "coherence" if is_normalised else kind
    return {"tau": "axis", "error": "error", "value": "coherence"}.get(heading.name or "", "")
