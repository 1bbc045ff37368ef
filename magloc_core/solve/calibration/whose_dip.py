"""Whose dip it is, in a known field: the stated species', another's, or the NV's own nitrogen's."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from magloc_core.model.basics import InputError, Notice
from magloc_core.model.calibration import DepthSetup
from magloc_core.model.measurements import Sweep
from magloc_core.model.qubit import NITROGEN, NITROGEN_LABELS, SPLITTING_MHZ
from magloc_core.model.sample import SPECIES_LABELS
from magloc_core.model.wording import short
from magloc_core.physics.nv import MHZ_PER_MT
from magloc_core.physics.spins import resonance_ns
from magloc_core.physics.splitting import strengths_and_cosines

_SAME = 0.03  # of τ. ¹⁹F lies 6% from ¹H.
_KNOWN_FIELD = 0.005  # the relative error of a stated field, and of a fitted dip
_LONGEST_PULSE = 0.3  # of τ
_USUAL_TILT_DEG = 3.0  # of a field that was aligned by eye
_MOST_BLIND_MT = 100.0  # for the nitrogen's lines, if the field is not known
#: An NV's upper line lies above its zero-field splitting. This allows for a warm sample.
_SPLITTING_MARGIN_MHZ = 30
#: A nitrogen line is under the dip if it lies within this share of the filter's relative width
#: 1/n, and within the second share of the frequency. Wider margins would warn more often.
_OVERLAP_LOBES = 0.7
_MOST_OVERLAP = 0.1
_KNOWN_PULSE = 0.15  # the relative error that a stated pulse length is allowed
_MHZ_PER_GHZ = 1e3


@dataclass(frozen=True)
class Known:
    """What is known of one sweep, apart from its dip."""

    field_mT: float | None
    tilt_deg: float | None
    nitrogen: str | None

    @classmethod
    def of(cls, sweep: Sweep, setup: DepthSetup) -> "Known":
        field_mT = setup.field_mT or sweep.field_mT
        tilt_deg = None
        if setup.odmr_MHz is not None:
            lines_MHz = np.sort([setup.odmr_MHz])
            if lines_MHz[0, 1] > 2 * SPLITTING_MHZ:  # beyond 102 mT, level −1 lies below level 0
                lines_MHz[0, 0] *= -1
            (field_mT,), (cosine,) = strengths_and_cosines(lines_MHz, SPLITTING_MHZ)
            if lines_MHz[0, 1] < SPLITTING_MHZ - _SPLITTING_MARGIN_MHZ or field_mT < 0.01:
                raise InputError("odmr_MHz: these are not an NV's two lines, in MHz")
            field_mT = float(field_mT)
            tilt_deg = math.degrees(math.acos(cosine))
        return cls(field_mT, tilt_deg, setup.nitrogen or sweep.nitrogen)


@dataclass(frozen=True)
class Assignment:
    """Which line a dip belongs to, and how the sweep's axis must be read for that.

    Unless it is the stated species' line, the dip gives no depth.
    """

    is_species: bool = True
    tau_factor: float = 1.0  # what turns the file's axis into τ
    harmonic: int | None = None  # if it is not the stated one
    notices: tuple[Notice, ...] = ()
    tau_shift_ns: float = 0.0  # which an axis from edge to edge lacks

    def as_tau_ns(self, axis_ns: Any) -> Any:
        return self.tau_factor * axis_ns + self.tau_shift_ns


def is_at(tau_ns: float, expected_ns: float) -> bool:
    return abs(tau_ns / expected_ns - 1) < _SAME


def nitrogen_lines_MHz(isotope: str, field_mT: float, tilt_deg: float) -> list[float]:
    """The frequencies at which the NV's own nitrogen answers a train of pulses.

    Each is the mean of the nucleus's frequencies in level 0 and in an upper level. With the field's
    parts B∥ and B⊥ along and across the axis, and f∥ = |γn| B∥, all in MHz:

        ¹⁴N:  |Q| ± |A∥|/2 ± f∥
        ¹⁵N:  | |A∥|/2 ± (f∥ + f₀)/2 |,  f₀ = √(f∥² + ((|γn| + 2 γe A⊥/D) B⊥)²)

    f₀ is the frequency in level 0, where the electron enhances the field across the axis.
    """
    nucleus = NITROGEN[isotope]
    tilt = math.radians(tilt_deg)
    along = abs(nucleus.gamma_MHz_per_mT) * field_mT * math.cos(tilt)
    half_hyperfine = abs(nucleus.along_MHz) / 2
    if nucleus.quadrupole_MHz:
        quadrupole = abs(nucleus.quadrupole_MHz)
        return [quadrupole + a * half_hyperfine + b * along for a in (-1, 1) for b in (-1, 1)]
    enhanced = abs(nucleus.gamma_MHz_per_mT) + 2 * MHZ_PER_MT * nucleus.across_MHz / SPLITTING_MHZ
    in_level_0 = math.hypot(along, enhanced * field_mT * math.sin(tilt))
    return [abs(half_hyperfine + sign * (along + in_level_0) / 2) for sign in (-1, 1)]


def _is_nitrogens(tau_ns: float, isotope: str, known: Known, margin: float = _SAME) -> bool:
    """Whether the filter's frequency 1/(2τ) meets a nitrogen line, within a relative margin.

    Each line is a band between its values in two fields. If the strength is unknown, those are
    aligned fields of 0 and `_MOST_BLIND_MT`. If only the tilt is unknown, they have the tilts 0 and
    `_USUAL_TILT_DEG`. If both are known, the band is one frequency. With a known strength, the
    filter's third harmonic 3/(2τ) counts too.
    """
    if known.field_mT is None:
        fields_mT, tilts_deg = (0.0, _MOST_BLIND_MT), (0.0, 0.0)
    else:
        fields_mT = (known.field_mT, known.field_mT)
        tilts_deg = (0.0, _USUAL_TILT_DEG) if known.tilt_deg is None else (known.tilt_deg,) * 2
    ends = [nitrogen_lines_MHz(isotope, *each) for each in zip(fields_mT, tilts_deg, strict=True)]
    low, high = np.sort(ends, axis=0)
    harmonics = np.array([1, 3] if known.field_mT else [1])
    filter_MHz = _MHZ_PER_GHZ / (2 * tau_ns) * harmonics[:, None]
    return bool(np.any((filter_MHz > low * (1 - margin)) & (filter_MHz < high * (1 + margin))))


def assignment_of(tau_ns: float, pulses: int, known: Known, setup: DepthSetup) -> Assignment:
    """The likeliest origin of a dip at `tau_ns`. In an unknown field it is the stated species."""
    label = SPECIES_LABELS[setup.species]
    isotope = known.nitrogen
    if known.field_mT is None:
        if isotope is None or not _is_nitrogens(tau_ns, isotope, known):
            return Assignment()
        doubt = (
            f"The NV's own {NITROGEN_LABELS[isotope]} can make a dip near {tau_ns:.0f} ns. To "
            "rule that out,"
        )
        flags = f"{doubt} give --field-mT.", f"{doubt} give the known field in the Calibrate panel."
        return Assignment(notices=(Notice("nitrogen", *flags),))
    first_ns = resonance_ns(setup.species, known.field_mT)
    if (edges := _from_edge_to_edge(tau_ns, setup.harmonic * first_ns, known, setup)) is not None:
        return edges
    if is_at(tau_ns, setup.harmonic * first_ns):
        margin = min(_OVERLAP_LOBES / pulses, _MOST_OVERLAP)
        if isotope is None or not _is_nitrogens(tau_ns, isotope, known, margin):
            return Assignment()
        doubt = (
            f"At {short(known.field_mT)} mT the NV's own {NITROGEN_LABELS[isotope]} has a "
            f"line under the {label} dip. "
            "Unless the field is well aligned, the depth is too small. Check it in another field."
        )
        return Assignment(notices=(Notice("nitrogen", doubt),))
    fact = (
        f"The dip is at {tau_ns:.0f} ns, but at {short(known.field_mT)} mT {label} is at "
        f"{setup.harmonic * first_ns:.0f} ns."
    )
    assignment = next(_other_assignments(tau_ns, pulses, known, setup))
    (notice,) = assignment.notices
    told = (f"{fact} {text}" for text in (notice.message, notice.in_window))
    return replace(assignment, notices=(Notice(notice.code, *told),))


def _edge_advice(early_ns: float) -> tuple[str, str]:
    doubt = f"If τ runs from edge to edge, π pulses of {early_ns:.0f} ns would explain that:"
    return (
        f"{doubt} give --tau-convention edge and --pulse-length-ns.",
        f"{doubt} give the pulse length in the Calibrate panel.",
    )


def _from_edge_to_edge(
    tau_ns: float, expected_ns: float, known: Known, setup: DepthSetup
) -> Assignment | None:
    """The assignment if the axis seems to be the gap between the pulses' edges, and else None.

    Such an axis puts the dip early by one π pulse, and that alone makes a depth too small.
    """
    early_ns = expected_ns - tau_ns
    pulse_ns = setup.pulse_length_ns
    if early_ns < _KNOWN_FIELD * expected_ns:
        return None
    fact = (
        f"The dip is at {tau_ns:.0f} ns, {early_ns:.0f} ns earlier than that of "
        f"{SPECIES_LABELS[setup.species]} at {short(known.field_mT or 0)} mT."
    )
    if abs(early_ns - pulse_ns) < min(
        _KNOWN_FIELD * expected_ns + _KNOWN_PULSE * pulse_ns, pulse_ns / 2
    ):
        text = f"{fact} That is one π pulse, so the axis is taken as running from edge to edge"
        flags = f"{text}, as with --tau-convention edge.", f"{text}."
        return Assignment(notices=(Notice("wrong_line", *flags),), tau_shift_ns=pulse_ns)
    if is_at(tau_ns, expected_ns) and not pulse_ns and early_ns > 2 * _KNOWN_FIELD * expected_ns:
        return Assignment(
            notices=(Notice("wrong_line", *(f"{fact} {t}" for t in _edge_advice(early_ns))),)
        )
    return None


def _other_assignments(
    tau_ns: float, pulses: int, known: Known, setup: DepthSetup
) -> Iterator[Assignment]:
    """For a dip away from its expected place, the likeliest first. The last always applies."""
    assert known.field_mT is not None
    first_ns = resonance_ns(setup.species, known.field_mT)
    others = {
        name: resonance_ns(name, known.field_mT)
        for name in SPECIES_LABELS
        if name[0].isdigit() and name != setup.species
    }

    def nitrogen(isotope: str) -> Assignment:
        whose = f"the NV's own {NITROGEN_LABELS[isotope]}" + (
            "" if known.nitrogen else ", if it has that isotope"
        )
        text = f"It fits {whose}, in a field that is slightly tilted. That gives no depth."
        return Assignment(False, notices=(Notice("nitrogen", text),))

    def wrong(text: str, in_window: str = "") -> tuple[Notice]:
        return (Notice("wrong_line", text, in_window),)

    if known.nitrogen and _is_nitrogens(tau_ns, known.nitrogen, known):
        yield nitrogen(known.nitrogen)
    for name, own_ns in others.items():
        if is_at(tau_ns, own_ns):
            fits = f"It fits {SPECIES_LABELS[name]}, so there is no depth."
            advice = f"{fits} If those nuclei cover the surface, give their density, and"
            flags = f"{advice} --species {name}.", f"{advice} choose them in the Calibrate panel."
            yield Assignment(
                False,
                notices=wrong(*flags)
                if name != "13C"
                else wrong(f"{fits} The diamond itself holds some."),
            )
    for factor, axis in ((2.0, "half the pulse spacing"), (1 / pulses, "the whole sequence, nτ")):
        if is_at(factor * tau_ns, setup.harmonic * first_ns):
            yield Assignment(tau_factor=factor, notices=wrong(f"So the axis is taken as {axis}."))
    for harmonic in (1, 3, 5, 7):
        if is_at(tau_ns, harmonic * first_ns):
            yield Assignment(
                harmonic=harmonic, notices=wrong(f"So it is taken as harmonic {harmonic}.")
            )
    for isotope in NITROGEN if known.nitrogen is None else ():
        if _is_nitrogens(tau_ns, isotope, known):
            yield nitrogen(isotope)
    for order, name in ((3, "third harmonic"), (0.5, "spurious response at 2f")):
        if "13C" in others and is_at(tau_ns, order * others["13C"]):
            yield Assignment(
                False, notices=wrong(f"It fits the {name} of ¹³C, so there is no depth.")
            )
    if 0 < (early_ns := setup.harmonic * first_ns - tau_ns) < _LONGEST_PULSE * first_ns:
        yield Assignment(notices=wrong(*_edge_advice(early_ns)))
    yield Assignment(
        notices=wrong("Nothing else fits either. Check the field, and τ's unit and convention.")
    )


def nitrogen_dips(sweep: Sweep, dips_ns: list[float]) -> list[Notice]:
    """A warning for each dip that lies on a line of the isotope that the sweep states."""
    known = Known(sweep.field_mT, None, sweep.nitrogen)
    isotope = sweep.nitrogen
    if isotope is None:
        return []
    whose = f"may be the NV's own {NITROGEN_LABELS[isotope]}, in a field that is slightly tilted"
    return [
        Notice("nitrogen", f"The dip at {tau_ns:.0f} ns {whose}.")
        for tau_ns in dips_ns
        if _is_nitrogens(tau_ns, isotope, known)
    ]
