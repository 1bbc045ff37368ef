"""Which output of the lab's pulser does what, and the usual kinds of pulser."""

from dataclasses import dataclass
from typing import Any

from magloc_core.model.basics import InputError
from magloc_core.model.schema import Path, Section, param


def _output(label: str, what: str, number: int) -> Any:
    return param(
        "integer", label, f"The digital output, from 0, for {what}.", number, low=0, high=63
    )


def _time(label: str, help: str, time_ns: float, low: float = 0) -> Any:
    return param("number", label, help, time_ns, unit="ns", low=low, high=1e6)


def _delay(label: str, until: str) -> Any:
    return _time(
        label, f"From the pulser's edge until {until}. That output plays so much earlier.", 0.0
    )


@dataclass(frozen=True)
class Wiring(Section):
    device: str = param(
        "choice",
        "Pulser",
        "Its limits are checked. An AWG that makes the microwaves needs no wiring here.",
        "none",
        choices={
            "none": "Not stated, or an AWG",
            "pulse_streamer": "Pulse Streamer 8/2",
            "pulseblaster": "PulseBlaster ESR-PRO",
            "other": "Another, with a 1 ns clock",
        },
    )
    mixer: str = param(
        "choice",
        "Phases by",
        "I and Q are the analog outputs 0 and 1, and go to all generators. Phase switches add 90° "
        "and 180°, and allow square pulses only.",
        "iq",
        choices={"iq": "I and Q", "switches": "Two phase switches"},
    )
    laser: int = _output("Laser", "the laser", 0)
    gate: int = _output("Gate", "the counter's gate", 1)
    sync: int = _output("Sync", "the pulse that starts each sweep", 2)
    tone_1: int = _output("NV 1's switch", "the switch behind NV 1's generator", 3)
    tone_2: int = _output("NV 2's switch", "the switch behind NV 2's generator", 4)
    radio: int = _output("Radio's switch", "the switch behind an electron's generator", 5)
    phase_90: int = _output("90° switch", "the switch that adds 90°", 6)
    phase_180: int = _output("180° switch", "the switch that adds 180°", 7)
    laser_delay_ns: float = _delay("Laser delay", "the light reaches the NVs")
    gate_delay_ns: float = _delay("Gate delay", "the counter opens")
    sync_delay_ns: float = _delay("Sync delay", "the counter starts its sweep")
    mixer_delay_ns: float = _delay("Mixer delay", "a change of phase reaches the switches' outputs")
    switch_delays_ns: tuple[float, ...] = param(
        "numbers",
        "Switch delays",
        "From the pulser's edge until the switch opens: for NV 1, NV 2 and the radio.",
        (0.0, 0.0, 0.0),
        unit="ns",
        low=0,
        high=1e6,
    )
    laser_ns: float = _time(
        "Laser pulse", "It reads the NVs out, and polarises them again.", 2000.0, 1
    )
    gate_ns: float = _time("Gate", "For how long the photons of each laser pulse count.", 300.0, 1)
    wait_ns: float = _time("Wait", "From the laser's end to the first microwave pulse.", 900.0)
    settle_ns: float = _time("Settling", "The mixer is set so long before a square pulse.", 10.0)
    iq_volts: float = param(
        "number", "I and Q", "Their full scale.", 0.5, unit="V", positive=True, high=10
    )

    def check(self) -> None:
        if len(self.switch_delays_ns) != 3:
            raise InputError("needs three numbers: NV 1's, NV 2's and the radio's").at(
                "switch_delays_ns"
            )

    @property
    def is_stated(self) -> bool:
        return self.device != "none"


def _pulser(
    shape: str, length_ns: float, clock_ns: float, gap_ns: float, **wiring: str
) -> dict[Path, Any]:
    return {
        ("control", "shape"): shape,
        ("readout", "pulse_length_ns"): length_ns,
        ("readout", "clock_step_ns"): clock_ns,
        ("control", "least_gap_ns"): gap_ns,
        **{("wiring", name): value for name, value in wiring.items()},
    }


#: By their names for people, the values that each sets.
PULSER_PRESETS = {
    "A direct AWG": _pulser("hann", 40, 1, 0, device="none"),
    "IQ mixer on a Pulse Streamer": _pulser("hann", 48, 8, 16, device="pulse_streamer", mixer="iq"),
    "Switches alone": _pulser("square", 60, 2, 20, device="pulse_streamer", mixer="switches"),
}
