"""The pulses: a qubit's sequence, and how the lab plays it."""

from dataclasses import dataclass
from itertools import pairwise

from magloc_core.model.basics import InputError, Vector
from magloc_core.model.pulse_shapes import PULSE_SHAPE_LABELS
from magloc_core.model.schema import Section, param

MAX_PULSES = 100_000


@dataclass(frozen=True)
class PulseSequence(Section):
    kind: str = param(
        "choice",
        "Sequence",
        "CP has pulses at τ/2, 3τ/2, …; XY8 has the same times; PDD has them at τ, 2τ, ….",
        "cp",
        choices={"cp": "Carr–Purcell", "pdd": "PDD", "xy8": "XY8", "free": "Free times"},
    )
    pulses: int = param(
        "integer",
        "Pulses n",
        "The sequence lasts nτ, and χ grows as n².",
        64,
        low=1,
        high=MAX_PULSES,
    )
    tau_ns: float | None = param(
        "number",
        "Spacing τ",
        "From one π pulse's centre to the next. Empty follows the resonance.",
        None,
        unit="ns",
        positive=True,
        when_empty="resonant",
    )
    shift_deg: float = param(
        "number", "Shift φ", "A cyclic delay of φ/180° × τ.", 0.0, unit="°", low=-720, high=720
    )
    times_ns: tuple[float, ...] = param(
        "numbers",
        "Pulse times",
        "The centres of the π pulses, in order, separated by spaces.",
        (),
        unit="ns",
        low=0,
    )
    duration_ns: float | None = param(
        "number",
        "Duration",
        "The length of a free sequence.",
        None,
        unit="ns",
        positive=True,
        when_empty="n τ",
    )

    def check(self) -> None:
        if self.kind == "xy8" and self.pulses % 8:
            raise InputError(f"XY8 needs a multiple of 8, not {self.pulses}").at("pulses")
        if len(self.times_ns) > MAX_PULSES:
            raise InputError(f"the limit is {MAX_PULSES:,} pulses").at("times_ns")
        if any(later <= earlier for earlier, later in pairwise(self.times_ns)):
            raise InputError("each must be later than the one before").at("times_ns")
        if self.kind == "free":
            if self.duration_ns is None:
                raise InputError("a free sequence needs it").at("duration_ns")
            if self.times_ns and self.times_ns[-1] > self.duration_ns:
                raise InputError("the last pulse comes after the sequence has ended").at("times_ns")


@dataclass(frozen=True)
class Control(Section):
    """The microwaves and the magnet.

    Example:
        square = dataclasses.replace(experiment, control=ml.Control(shape="square"))
    """

    shape: str = param(
        "choice",
        "Pulse shape",
        "A Hann pulse rises and falls smoothly, which spares the third level and the other NV. "
        "It needs an AWG, and twice the peak amplitude.",
        "hann",
        choices=PULSE_SHAPE_LABELS,
    )
    antenna: Vector | None = param(
        "direction",
        "Antenna",
        "The direction of the microwave field.",
        None,
        when_empty="normal to both axes",
    )
    drive_err: float = param(
        "number",
        "Drive ±",
        "The relative error of each qubit's pulse angles, anew in each field. 0.01 is 1%.",
        0.01,
        low=0,
        high=0.2,
    )
    detuning_err_MHz: float = param(
        "number",
        "Line ±",
        "How far each qubit's line may lie from its pulses' frequency, anew in each field.",
        0.05,
        unit="MHz",
        low=0,
        high=5,
    )
    magnet_err_deg: float = param(
        "number",
        "Magnet ±",
        "How far a field may point from the one asked for, until its lines are measured.",
        0.0,
        unit="°",
        low=0,
        high=30,
    )
    magnet_err: float = param(
        "number",
        "Strength ±",
        "Likewise, the relative error of its strength. 0.01 is 1%.",
        0.0,
        low=0,
        high=0.1,
    )
    least_gap_ns: float = param(
        "number",
        "Least gap",
        "From the end of any pulse to the start of the next, for switches and mixers to settle.",
        0.0,
        unit="ns",
        low=0,
        high=200,
    )
    radio_pulse_length_ns: float = param(
        "number",
        "Radio π pulse",
        "The length of the pulse that flips one electron.",
        100.0,
        unit="ns",
        low=1,
        high=2000,
    )
    pulses: str | None = param(
        "choice",
        "Pulses",
        "Programs are whole pulse sequences for two real NVs, with gates and photon counts. A run "
        "needs them. Ideal pulses are the paper's, which are perfect and take no planning.",
        None,
        choices={"programs": "Programs", "ideal": "Ideal, as in the paper"},
        when_empty="as the bench suggests",
    )
