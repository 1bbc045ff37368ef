"""Where a set of described sweeps has a setting twice, and where it lacks one."""

from collections import Counter
from collections.abc import Sequence

from magloc_core.model.basics import Notice
from magloc_core.model.measurements import COHERENCE_LABELS, Sweep
from magloc_core.model.wording import listed

#: The coherence and the shift φ, in degrees, of the six sweeps that each field should have.
_PROTOCOL = (("q1", 0), ("q2", 0), ("ghz", 0), ("singlet", 0), ("ghz", 90), ("singlet", 90))


def _kind(sweep: Sweep) -> tuple[str, float]:
    """With one qubit detuned, a sweep measures the other alone."""
    if sweep.detuned_qubit:
        return f"q{3 - sweep.detuned_qubit}", 0
    is_local = sweep.coherence in ("q1", "q2")
    return sweep.coherence or "", 0 if is_local else (sweep.shift_deg or 0) % 360


def clashes(sweeps: Sequence[Sweep]) -> list[list[int]]:
    """For each sweep, the others of its field, coherence and shift. Where every setting has the
    same number of sweeps, they are repeats and no clash."""
    keys = [None if each.missing() else (each.field, *_kind(each)) for each in sweeps]
    if len(set(Counter(keys).values())) == 1 and len(set(keys)) > 1:
        return [[] for _ in keys]
    return [
        [other for other, theirs in enumerate(keys) if key and theirs == key and other != own]
        for own, key in enumerate(keys)
    ]


def gaps(sweeps: Sequence[Sweep], fields: int) -> list[str]:
    """A sentence for each field that lacks some of the protocol's six settings."""
    sentences = []
    for field in range(1, fields + 1):
        present = {_kind(sweep) for sweep in sweeps if sweep.field == field}
        lacking = [
            COHERENCE_LABELS[name] + ("" if name in ("q1", "q2") else f" at {shift_deg}°")
            for name, shift_deg in _PROTOCOL
            if (name, shift_deg) not in present
        ]
        if lacking:
            what = listed(lacking, conjunction="and") if present else "all its sweeps"
            sentences.append(f"Field {field} lacks {what}.")
    return sentences


def clash_notices(sweeps: Sequence[Sweep]) -> list[Notice]:
    """One setting twice and one not at all: a wrong label need not spoil the fit."""
    twins = [sweeps[own].origin for own, others in enumerate(clashes(sweeps)) if others]
    fields = {sweep.field or 1 for sweep in sweeps}
    if len(twins) != 2 or len(sweeps) != len(_PROTOCOL) * len(fields):
        return []
    message = f"{twins[0]} and {twins[1]} describe the same setting, so one may be mislabelled."
    return [Notice("label_clash", " ".join([message, *gaps(sweeps, max(fields))[:1]]))]
