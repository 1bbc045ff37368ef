"""What the model says a lab would see: coherences, filter functions and pulse timings."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from magloc_app.viewmodels.shapes import (
    COHERENCE_COLOURS,
    FACTOR_COLOURS,
    QUBIT_COLOURS,
    Chart,
    Series,
)
from magloc_core.model import (
    COHERENCE_LABELS,
    MAX_PULSES,
    Array,
    Experiment,
    Progress,
    PulseSequence,
    short,
)
from magloc_core.physics import (
    PulseTrain,
    TrainModel,
    quantum_coherences,
    resonant_tau_ns,
    shifted_cp,
    train_of,
    trains_of,
)

_NAMES = list(COHERENCE_LABELS.values())
_MOST_PULSES_DRAWN = 2000


class SignalCharts:
    def __init__(
        self, experiment: Experiment, field_index: int, quantum: bool, progress: Progress
    ) -> None:
        self._experiment, self._field, self._progress = experiment, field_index, progress
        self._quantum, self._model = quantum, TrainModel(experiment, field_index)
        self._resonant_ns = float(resonant_tau_ns(experiment)[field_index])
        self._pulses = experiment.sequences[1].pulses

    def _trains(self, **changes: Sequence[Any]) -> list[PulseTrain]:
        """Both trains with some values changed. Free times have none of those, so they become
        CP."""
        trains = []
        for qubit, sequence in enumerate(self._experiment.sequences):
            if changes:
                kind = "pdd" if sequence.kind == "pdd" else "cp"
                own = {name: values[qubit] for name, values in changes.items()}
                sequence = PulseSequence(kind, sequence.pulses, sequence.tau_ns, sequence.shift_deg)
                sequence = dataclasses.replace(sequence, **own)
            trains.append(train_of(sequence, self._resonant_ns))
        return trains

    def _curves(
        self,
        x: Array,
        trains_at: Callable[[Any], list[PulseTrain]],
        labels: dict[int, str],
        dashed: bool = False,
    ) -> list[Series]:
        def evaluated(model: Callable[[list[PulseTrain]], Array], points: Array) -> Array:
            rows = []
            for index, value in enumerate(points):
                self._progress(index / len(points))
                rows.append(model(trains_at(value)))
            return np.array(rows)

        classical = evaluated(self._model.coherences, x)
        series = [
            Series(
                x,
                classical[:, k],
                "ink" if dashed else COHERENCE_COLOURS[k],
                label,
                "dash" if dashed else "line",
            )
            for k, label in labels.items()
        ]
        if self._quantum:
            few = x[:: max(1, len(x) // 30)]
            exact = evaluated(partial(quantum_coherences, self._experiment, self._field), few)
            series += [Series(few, exact[:, k], "ink", "Quantum", "ring", size=5) for k in labels]
        return series

    def against_tau(self, coherence: int) -> Chart:
        reach = min(4.5 / self._pulses, 0.5)
        tau_ns = self._resonant_ns * (1 + np.linspace(-reach, reach, 181))
        own_ns = self._experiment.sequences[1].tau_ns or self._resonant_ns
        doubled = [min(2 * s.pulses, MAX_PULSES) for s in self._experiment.sequences]
        series: list[Series] = []
        for trains, pulses in (
            (self._trains(), self._pulses),
            (self._trains(pulses=doubled), doubled[1]),
        ):

            def stretched(tau: float, trains: list[PulseTrain] = trains) -> list[PulseTrain]:
                return [
                    PulseTrain(t.times_s * tau / own_ns, t.duration_s * tau / own_ns)
                    for t in trains
                ]

            series += self._curves(tau_ns, stretched, {coherence: f"{pulses} pulses"}, bool(series))
        return Chart(f"{_NAMES[coherence]} dip", "τ (ns)", "Coherence", tuple(series))

    def against_shift(self) -> Chart:
        second = self._experiment.sequences[1].shift_deg
        series = self._curves(
            np.linspace(0, 360, 61),
            lambda shift: self._trains(shift_deg=(shift, second)),
            dict(enumerate(_NAMES)),
        )
        return Chart("Against the shift", "Shift φ of qubit 1 (°)", "Coherence", tuple(series))

    def against_pulses(self) -> Chart:
        most = min(max(2 * self._pulses, 20), MAX_PULSES // 2)
        counts = 2 * np.unique(np.linspace(1, most, 60).astype(int))
        series = self._curves(
            counts, lambda n: self._trains(pulses=(n, n)), dict(enumerate(_NAMES))
        )
        return Chart("Against the pulse count", "Pulses n", "Coherence", tuple(series))

    def filters(self) -> Chart:
        trains, centre_kHz = self._trains(), 0.5e6 / self._resonant_ns
        lobe_kHz = 1e-3 / max(train.duration_s for train in trains)
        linewidth_kHz = self._experiment.source.linewidth_kHz
        peaks = [centre_kHz, *(0.5e6 / s.tau_ns for s in self._experiment.sequences if s.tau_ns)]
        reach = max(3 * lobe_kHz, 2 * linewidth_kHz)
        kHz = np.linspace(max(min(peaks) - reach, 0), max(peaks) + reach, 601)
        s11, s22, s12 = self._model.spectra(2e3 * np.pi * kHz, np.ptp(kHz) / 40)
        powers = [np.abs(train.filter(2e3 * np.pi * kHz)) ** 2 for train in trains]
        top, top_power = max(s11.max(), s22.max(), 1e-300), max(np.max(powers), 1e-300)
        lines = zip(
            (s11, s22, s12.real, s12.imag),
            FACTOR_COLOURS,
            ("S₁₁", "S₂₂", "Re S₁₂", "Im S₁₂"),
            strict=True,
        )
        series = [
            Series(kHz, powers[0] / top_power, "faint", "|F₁|²"),
            Series(kHz, powers[1] / top_power, "ink", "|F₂|²", "dash", size=1.2),
            *(Series(kHz, values / top, colour, label) for values, colour, label in lines),
        ]
        widened = linewidth_kHz < np.ptp(kHz) / 40
        return Chart(
            "Filters and spectra",
            "Frequency (kHz)",
            "Relative to the peak",
            tuple(series),
            note="lines widened to be seen" if widened else f"peak {short(top, 2)} rad²/s",
        )


def timing_chart(experiment: Experiment, field_index: int, brief: bool) -> Chart:
    """Each qubit's f(t). The brief one shows the first pulses; the full one has plain CP on top."""
    trains = trains_of(experiment, field_index)
    second = experiment.sequences[1]
    tau_ns = second.tau_ns or float(resonant_tau_ns(experiment)[field_index])
    rows = [(trains[1], "Qubit 2", QUBIT_COLOURS[1]), (trains[0], "Qubit 1", QUBIT_COLOURS[0])]
    if not brief:
        rows.append((shifted_cp(second.pulses, 1e-9 * tau_ns, 0), "Plain CP", "faint"))
    most = 6 if brief else _MOST_PULSES_DRAWN
    total_s = max(train.duration_s for train in trains)
    end_s = min([total_s, *(t.times_s[most] for t in trains if len(t.times_s) > most + 2)])
    series = []
    for height, (train, _, colour) in enumerate(rows):
        edges = np.minimum(
            train.edges_s[: np.searchsorted(train.edges_s, end_s, "right") + 1], end_s
        )
        levels = height + 0.32 * (-1.0) ** np.arange(len(edges) - 1)
        series.append(Series(1e6 * np.repeat(edges, 2)[1:-1], np.repeat(levels, 2), colour))
    ticks = tuple((float(h), name[-1] if brief else name) for h, (_, name, _) in enumerate(rows))
    note = f"τ = {short(tau_ns)} ns, T = {short(1e6 * total_s, 3)} µs"
    return Chart(
        "" if brief else "Filter functions f(t) = ±1",
        "Time (µs)",
        "Qubit" if brief else "",
        tuple(series),
        y_range=(-0.5, len(rows) - 0.5),
        y_ticks=ticks,
        note=note,
    )
