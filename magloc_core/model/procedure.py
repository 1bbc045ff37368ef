"""What is done with the setup: the search, the simulation, the scan and the plan."""

from dataclasses import dataclass

from magloc_core.model.basics import InputError, Vector
from magloc_core.model.control import MAX_PULSES
from magloc_core.model.schema import Section, param, tables

MAX_SEED = 2**63 - 1


@dataclass(frozen=True)
class Search(Section):
    """Where sources are sought, and how many.

    Example:
        boxed = dataclasses.replace(ideal, search=ml.Search(min_nm=(-9, -9, 0), max_nm=(9, 9, 9)))
    """

    min_nm: Vector | None = param(
        "vector",
        "Box from",
        "The low corner of the box in which the source is sought.",
        None,
        unit="nm",
        when_empty="auto",
    )
    max_nm: Vector | None = param(
        "vector",
        "Box to",
        "The high corner of the box in which the source is sought.",
        None,
        unit="nm",
        when_empty="auto",
    )
    unknown: tuple[str, ...] = param(
        "choices",
        "Also fit",
        "What is fitted beside the position. Each needs two or more fields.",
        (),
        choices={"strength": "Spin count", "displacement": "Qubit 2's position"},
    )
    separation_nm: tuple[float, ...] = param(
        "numbers",
        "Separation",
        "The least and the greatest distance between the qubits.",
        (0.1, 30.0),
        unit="nm",
        low=0,
    )
    sources: int = param(
        "integer",
        "Sources",
        "How many sources are sought, each like the one under Source. Several take three fields.",
        1,
        low=1,
        high=3,
    )

    def check(self) -> None:
        if len(self.separation_nm) != 2 or self.separation_nm[0] >= self.separation_nm[1]:
            raise InputError("needs two lengths, the smaller first").at("separation_nm")


@dataclass(frozen=True)
class Simulation(Section):
    data: str = param(
        "choice",
        "Simulate",
        "Attenuation factors, as in the paper's Appendix; coherences at resonance; "
        "or whole τ sweeps, which are fitted as a lab's would be.",
        "coherences",
        choices={"factors": "Factors η", "coherences": "Coherences", "sweeps": "τ sweeps"},
    )
    noisy: bool = param("flag", "Add noise", "Without noise the data are exact.", True)
    noise_percent: float = param(
        "number",
        "Factor noise",
        "The standard error of each factor, relative to its value.",
        1.0,
        unit="%",
        positive=True,
        low=1e-6,
        high=100,
    )
    auto_pulses: bool = param(
        "flag",
        "Choose n for χ ≈ 1",
        "Find each setting's pulse count by trial measurements, as a lab would. "
        "When off, every setting takes qubit 2's pulse count.",
        True,
    )
    other_qubit: str = param(
        "choice",
        "Other qubit",
        "While a local factor is measured, the other qubit is left in an eigenstate, "
        "or is entangled and pulsed twice as fast.",
        "idle",
        choices={"idle": "Idle", "detuned": "Detuned"},
    )
    seed: int = param(
        "integer", "Seed", "The same seed gives the same noise.", 0, low=0, high=MAX_SEED
    )
    two_lengths: bool = param(
        "flag",
        "Also with half the pulses",
        "Measure each setting again with a shorter sequence. The two lengths tell T₂, "
        "the linewidth and the source apart. Plans follow this too.",
        False,
    )


@dataclass(frozen=True)
class View(Section):
    tilt_deg: float = param(
        "number",
        "Tilt",
        "Sensor and field turn together by this angle.",
        0.0,
        unit="°",
        low=-360,
        high=360,
    )
    tilt_axis: Vector = param(
        "direction", "Tilt axis", "The axis of the right-handed turn.", (0.0, 1.0, 0.0)
    )
    centre_nm: Vector = param(
        "vector",
        "Centre",
        "The scanned plane passes through here, normal to the turned field.",
        (0.0, 0.0, 0.0),
        unit="nm",
    )
    half_width_nm: float = param(
        "number",
        "Half width",
        "How far the scan may go from the centre, along each axis.",
        15.0,
        unit="nm",
        positive=True,
    )


@dataclass(frozen=True)
class Scan(Section):
    strategy: str = param(
        "choice",
        "Strategy",
        "Adaptive surveys the plane, then spends its reads on the crater's flanks. "
        "Raster reads an even grid.",
        "adaptive",
        choices={"adaptive": "Adaptive", "raster": "Raster"},
    )
    reads: int = param(
        "integer", "Reads", "The budget for the whole session.", 800, low=1, high=1_000_000
    )
    max_pulses: int = param(
        "integer",
        "Most pulses",
        "The longest sequence that the scan may ask for.",
        1024,
        low=2,
        high=MAX_PULSES,
    )
    coherence: str = param(
        "choice",
        "Coherence",
        "An upper sign setup nulls GHZ, a lower sign setup the singlet. "
        "The other coherence is nulled with a shift of φ = π.",
        "auto",
        choices={"auto": "Nulled at φ = 0", "ghz": "GHZ", "singlet": "Singlet"},
    )
    views: tuple[View, ...] = tables(View, "view", (View(), View(tilt_deg=35.0)))

    def check(self) -> None:
        if not 1 <= len(self.views) <= 16:
            raise InputError(f"needs 1 to 16 views, not {len(self.views)}")


@dataclass(frozen=True)
class Stage(Section):
    travel_nm: float = param(
        "number",
        "Travel",
        "The stage reaches this far from the origin along x, y and z.",
        1e6,
        unit="nm",
        positive=True,
    )
    speed_nm_per_s: float = param(
        "number", "Speed", "How fast the stage moves.", 100.0, unit="nm/s", positive=True
    )
    settling_s: float = param(
        "number", "Settling", "The wait after each move.", 0.1, unit="s", low=0
    )
    position_noise_nm: float = param(
        "number",
        "Position noise",
        "The random error of each move, along each axis.",
        0.0,
        unit="nm",
        low=0,
    )
    backlash_nm: float = param(
        "number",
        "Backlash",
        "The slack that an axis takes up when it reverses.",
        0.0,
        unit="nm",
        low=0,
    )
    drift_nm_per_h: float = param(
        "number",
        "Drift",
        "A steady creep of the sensor, in a direction the scan is not told.",
        0.0,
        unit="nm/h",
        low=0,
    )


@dataclass(frozen=True)
class Plan(Section):
    """The target, the lab time, and the lab's limits.

    Example:
        longer = dataclasses.replace(experiment, plan=ml.Plan(hours=24, target_nm=0.1))
    """

    hours: float = param(
        "number",
        "Lab time",
        "The time that the precision map assumes, and the most that a run may take.",
        1.0,
        unit="h",
        positive=True,
    )
    target_nm: float = param(
        "number",
        "Target",
        "The root-mean-square position error to be reached.",
        0.05,
        unit="nm",
        positive=True,
    )
    max_tilt_deg: float = param(
        "number",
        "Field's reach",
        "How far the field can be turned from the first one.",
        45.0,
        unit="°",
        low=0,
        high=180,
    )
    max_pulses: int = param(
        "integer",
        "Most pulses",
        "The longest sequence that the hardware can play.",
        1024,
        low=2,
        high=MAX_PULSES,
    )
    field_range_mT: tuple[float, ...] | None = param(
        "numbers",
        "Field range",
        "The least and the greatest strength that tuning and advice may choose.",
        None,
        unit="mT",
        positive=True,
        high=1e4,
        when_empty="± 20%",
    )
    guess_nm: Vector | None = param(
        "vector",
        "Guess",
        "Roughly where a run starts to look. A few nm off does no harm.",
        None,
        unit="nm",
        when_empty="auto",
    )
    turn_s: float = param(
        "number", "Field change", "How long it takes to set another field.", 300.0, unit="s", low=0
    )
    lines_s: float = param(
        "number",
        "ODMR time",
        "How long it takes to measure a field's lines.",
        60.0,
        unit="s",
        low=0,
    )
    max_branch_us: float | None = param(
        "number",
        "Longest branch",
        "The longest sequence that a run may ask the pulser for.",
        None,
        unit="µs",
        positive=True,
        when_empty="any",
    )
    lines_err_MHz: float = param(
        "number",
        "ODMR error",
        "qudi's module and the Pulse Streamer's bridge measure each ODMR line to this error.",
        0.2,
        unit="MHz",
        low=0.02,
        high=2,
    )
    refocus_s: float = param(
        "number",
        "Refocus",
        "The longest time that the lab should play without refocusing, if it can refocus.",
        600.0,
        unit="s",
        low=1,
    )
    lines_valid_s: float = param(
        "number",
        "ODMR every",
        "The longest time that a run plays in one field before it measures the lines again. "
        "Shorten it if your room's temperature moves by more than 0.5 K in that time.",
        1800.0,
        unit="s",
        low=10,
    )

    insist: bool = param(
        "flag",
        "Insist",
        "A run ends after a fifth of its lab time if it has found no signal, or if its target is "
        "out of reach. With this, it goes on regardless.",
        False,
    )

    def check(self) -> None:
        if (span := self.field_range_mT) is not None and (len(span) != 2 or span[0] > span[1]):
            raise InputError("needs two strengths, the smaller first").at("field_range_mT")
