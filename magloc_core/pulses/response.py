"""What a program's own pulses make of its row: a background, and a gain on each ideal weight.

The source's phase is random, so a row is background × exp(−weights · η). Both come from playing
the pulses, and neither depends on where the source is.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.cache import BoundedCache
from magloc_core.model.measurements import IDLE_DRIFT, PLAYED_DRIFTS, WEIGHTS, as_if_perfect
from magloc_core.model.programs import Program
from magloc_core.physics.light import Light
from magloc_core.physics.sequence import overlaps
from magloc_core.pulses.pair import Pair
from magloc_core.pulses.player import (
    NO_ERRORS,
    Errors,
    PhaseCycle,
    crosstalk,
    phase_cycles_of,
    play,
)
from magloc_core.pulses.reading import Layout, layout_of, reference_weights
from magloc_core.pulses.stretches import wave_integrals

#: The phase in radians that a probing source gives. At this one the gains suit χ ≈ 1, where plans
#: sit.
_PROBE_PHASE = 2.0
#: Three complex amplitudes, 120° apart, whose mean cancels all of first order. Their real parts are
#: the phases that an ideal train collects: 0 and ∓_PROBE_PHASE.
_PROBE_TURNS = np.exp(1j * np.radians([90, 210, 330])) * _PROBE_PHASE / np.sqrt(0.75)
#: What each qubit adds to that phase: both alike, each alone, and a quarter turn apart.
_PROBE_SHARES = np.array([[0.5, 0.5], [1, 0], [0, 1], [0.5 + 0.5j, 0.5 - 0.5j]])
#: Errors are played at 0 and ± so many standard errors, the nodes of three-point Gauss–Hermite
#: quadrature. With those, a parabola's mean and variance are right.
SIGMAS = np.sqrt(3)
#: The errors of the idle NV's line that are played, in standard errors. They are spread evenly and
#: widely, since its other line moves too whenever the magnet returns.
_IDLE_SIGMAS = np.linspace(-3, 3, 12)
_NEGLIGIBLE_IDLE_EFFECT = 0.005  # of the coherence; well below the error of any row
#: The idle NV's light makes the lesser part of its effect, but in a tilted field its step may well
#: be twice the driven one's.
_IDLE_LIGHT_MARGIN = 1.3
#: These floors keep the divisions and logarithms finite for a row whose pulses fail.
_LEAST_BACKGROUND = 1e-3
_LEAST_RELATIVE_CHI = 0.05
_LEAST_MEAN_FACTOR = 0.05
_LEAST_STEP = 1e-3  # of the smaller of the NVs' stated steps
remembered_responses = BoundedCache[Array](size=4096)


@dataclass(frozen=True)
class Doubts:
    """The bench's standard errors: of each drive, relatively; of each line; and of the coupling."""

    drive: float
    line_MHz: float
    coupling_MHz: float


class _Probed(NamedTuple):
    background: Array  # (errors,): the coherence with no source
    relative_chi: Array  # (errors, shares): χ over that of perfect pulses at the same times


class _Drifts(NamedTuple):
    """What the bench's errors do. The first axis has ln(background), and then ln χ."""

    mean: Array  # (2,)
    parts: Array  # (2, causes), which add in quadrature; in the order of DRIFT_CAUSES


def response_of(pair: Pair, program: Program, rate: float, doubts: Doubts, light: Light) -> Array:
    """One entry of the type PLAYED, for a source that precesses at the signed `rate` in rad/s.

    Both NVs are taken as negative and polarised, since the pair's scale is a factor of its own.
    """
    references = reference_weights(program).tobytes()  # they depend on the shots
    key = (pair, program.fingerprint, references, rate, doubts, *light.steps)
    return remembered_responses.get(
        key, lambda: _Probing(pair, program, rate, light).response(doubts)
    )


class _Probing:
    """Plays a program with no source, and with sources that would give a known phase φ.

    Three such sources, 120° apart, leave (1 + 2 cos φ')/3 of the coherence. The phase φ' that
    follows from the played coherence gives the gain on χ, which is (φ'/φ)².
    """

    def __init__(self, pair: Pair, program: Program, rate: float, light: Light) -> None:
        """Finds the probes' rate Ω in rad/s, and each qubit's filter at that rate.

        Ω is the source's `rate`. A blank does not sense that, so it is probed at its train's own
        resonance π/τ, with the sign of `rate`. The filter is c F(Ω), with the qubit's sign c in the
        coherence and F(Ω) = Σ_waits f ∫ exp(iΩt) dt over its sensing train. It is 0 for a qubit
        that takes no part.
        """
        self._pair = pair
        self._light = light
        self._layout = layout_of(program)
        self._cycles = phase_cycles_of(program)
        self._weights = np.array([branch.weight for branch in program.branches])
        self._references = reference_weights(program)
        self._rate = rate
        if is_blank(self._layout, rate):
            self._rate = float(np.copysign(1e9 * np.pi / self._layout.tau_ns, rate))
        self._signs = WEIGHTS[self._layout.coherence]
        (waves,) = wave_integrals(self._layout.cycle.times_ns, np.array([self._rate]))
        #: c F(Ω) of each qubit in seconds, from the times of its own π pulses.
        self._filters = np.zeros(2, dtype=complex)
        for stretch in self._layout.sensing:
            self._filters[stretch.qubit] = self._signs[stretch.qubit] * stretch.signs @ waves

    def response(self, doubts: Doubts) -> Array:
        """One entry of the type PLAYED, which holds the mean effect of the bench's errors.

        Playing with no errors gives the background b and the `_gains` g. A local row needs one
        probe, on its own qubit, and a two-qubit row the four _PROBE_SHARES. `_drifts` uses only the
        first probe, and gives the mean changes m_b of ln b and m_χ of ln χ. The entry has the
        background b exp(m_b) and the gains g exp(m_χ). It keeps (m_b, m_χ) as `mean_drifts`, and
        the spread by each cause as `drifts`. The field's strength and the pair's scale are not
        played here, and stay 0. For a local row, m_b also holds the mean of `_idle_effect`.

        It also has the length and the pulse count of the program's gates. `branches` counts those
        with a signal weight, which share the row's shots. References do not count.

        If b is at most _LEAST_BACKGROUND, the pulses have failed. The entry then has that floor as
        its background, the gains of perfect pulses, and no drifts.
        """
        layout = self._layout
        is_local = not self._signs.all()
        shares = np.abs(self._signs)[None] if is_local else _PROBE_SHARES
        probed = self._played(self._pair, [NO_ERRORS], shares)
        (background,) = probed.background
        (relative_chi,) = probed.relative_chi
        (row,) = entry = as_if_perfect(1)
        row["branches"] = np.count_nonzero(self._weights)
        row["gate_ns"] = layout.gate_ns
        row["gate_pulses"] = layout.gate_pulses
        row["background"] = max(background, _LEAST_BACKGROUND)
        if background > _LEAST_BACKGROUND:
            drifts = self._drifts(doubts, shares[:1], background, relative_chi[0])
            row["drifts"][:, PLAYED_DRIFTS] = drifts.parts
            row["mean_drifts"] = drifts.mean
            if is_local:
                mean, row["drifts"][0, IDLE_DRIFT] = self._idle_effect(doubts.line_MHz, background)
                row["mean_drifts"][0] += mean
            of_background, of_chi = row["mean_drifts"]
            row["background"] *= np.exp(of_background)
            row["gains"] = self._gains(relative_chi) * np.exp(of_chi)
        return entry

    def _gains(self, relative_chi: Array) -> Array:
        """The four gains, relative to the ideal trains that the row's setting names.

        A probe of which the qubits take the shares (s₁, s₂) has the relative χ

            p₁ |s₁|² + p₂ |s₂|² + 2 Re(X s₁ s₂*)

        `relative_chi` holds that for the four _PROBE_SHARES, as (alike, p₁, p₂, quarter apart). So

            Re X = 2 × alike − (p₁ + p₂)/2        Im X = (p₁ + p₂)/2 − quarter apart

        Let A = c F be each qubit's own filter, and w the ideal weights of the four factors for a
        line of no width. The gains are p₁ |A₁|² / w11, p₂ |A₂|² / w22, and the real and imaginary
        part of 2 X A₁ A₂* / (w_sym − i w_anti). A local row has one probe p. Its first three gains
        are all p |A|² / w of its own qubit, and the last is 0.
        """
        first, second = self._filters
        rate = np.array([[self._rate]])
        # The weights depend neither on the field's number, nor on the shape of so narrow a line.
        row = self._layout.settings(field=1)
        ideal = overlaps(row, rate, linewidth_kHz=np.zeros(1), line="gaussian")
        w11, w22, w_sym, w_anti = ideal.ravel()
        if len(relative_chi) == 1:  # a local row, in which one qubit's terms are 0
            gain = relative_chi[0] * (abs(first) ** 2 + abs(second) ** 2) / (w11 + w22)
            return np.array([gain, gain, gain, 0])
        alike, p1, p2, quarter_apart = relative_chi
        cross = (4 * alike - p1 - p2) / 2 - 1j * (quarter_apart - (p1 + p2) / 2)
        cross *= 2 * first * np.conj(second) / (w_sym - 1j * w_anti)
        local = np.array([p1, p2]) * np.abs(self._filters) ** 2 / (w11, w22)
        return np.array([*local, cross.real, cross.imag])

    def _drifts(
        self, doubts: Doubts, shares: Array, background: float, relative_chi: float
    ) -> _Drifts:
        """How the bench's errors change the background and χ, from their values without errors.

        The errors are each qubit's drive, each qubit's line, and for a row with gates the coupling.
        One of x standard errors changes the background or χ by b x + c x², relatively. A qubit's
        drive error x and line error y together add d x y. With h = SIGMAS, playing gives the
        changes `up` at x = h, `down` at x = −h, and `both` at x = y = h:

            b = (up − down) / 2h        c = (up + down) / 2h²
            d = (both − up of the drive − up of the line) / h²

        The mean is ln(1 + Σ c), where 1 + Σ c is at least _LEAST_MEAN_FACTOR. The parts, whose
        squares add up to the variance, are in this order: (b, √2 c) for each of the four Errors, d
        for each qubit, and (b, √2 c) for the coupling. `shares` holds one probe.
        """

        def changes(pair: Pair, errors: list[Errors]) -> Array:
            """Relative, of the background and of χ: shape (2, errors)."""
            probed = self._played(pair, errors, shares)
            of_chi = probed.relative_chi[:, 0] / max(relative_chi, _LEAST_RELATIVE_CHI) - 1
            return np.array([probed.background / background - 1, of_chi])

        # One row for each of the four Errors. Those of a qubit that takes no part stay 0.
        steps = SIGMAS * np.diag([doubts.drive] * 2 + [doubts.line_MHz] * 2)
        steps *= np.tile(np.abs(self._signs), 2)[:, None]
        drives = slice(0, 2)
        lines = slice(2, 4)
        points = np.vstack([steps, -steps, steps[drives] + steps[lines]]) + 0.0  # no −0.0
        is_moved = points.any(axis=1)
        seen = np.zeros((2, len(points)))
        if is_moved.any():
            seen[:, is_moved] = changes(self._pair, list(map(tuple, points[is_moved].tolist())))
        up, down, both = np.split(seen, [len(steps), 2 * len(steps)], axis=1)
        products = (both - up[:, drives] - up[:, lines]) / SIGMAS**2

        coupled = np.zeros((2, 2))  # the axes are (background or χ, up or down)
        if doubts.coupling_MHz and self._layout.gate_ns:
            pairs = self._miscoupled_pairs(doubts.coupling_MHz)
            coupled = np.hstack([changes(pair, [NO_ERRORS]) for pair in pairs])
        up = np.hstack([up, coupled[:, :1]])
        down = np.hstack([down, coupled[:, 1:]])

        slopes = (up - down) / (2 * SIGMAS)
        parabolas = (up + down) / (2 * SIGMAS**2)
        parts = np.stack([slopes, np.sqrt(2) * parabolas], axis=2).reshape(2, -1)
        of_errors, of_coupling = np.split(parts, [2 * len(steps)], axis=1)
        return _Drifts(
            mean=np.log(np.maximum(1 + parabolas.sum(axis=1), _LEAST_MEAN_FACTOR)),
            parts=np.hstack([of_errors, products, of_coupling]),
        )

    def _idle_effect(self, line_error_MHz: float, background: float) -> tuple[float, float]:
        """What the idle NV's line does to a local row's ln(background): its mean, and its spread.

        A pulse moves the idle NV with a small chance p, so after n pulses it has an amplitude near
        √(np). That dephases the driven NV through their coupling. Also the last pulse adds ±√p, as
        the phase cycle has it, which changes the idle NV's light by about 4p√n. Both effects swing
        whenever the idle line moves by the inverse of the train's length, which is less than its
        error. So no parabola describes them.

        Unless 4p√n is negligible, the backgrounds b are played at _IDLE_SIGMAS. The result is
        ln(mean b / background), and _IDLE_LIGHT_MARGIN × (standard deviation of b) / mean b.
        """
        idle = int(np.argmin(np.abs(self._signs)))
        chance = crosstalk(self._pair, self._layout.cycle, idle)
        if 4 * chance * np.sqrt(self._layout.pulses) < _NEGLIGIBLE_IDLE_EFFECT:
            return 0.0, 0.0
        lines_MHz = np.outer(line_error_MHz * _IDLE_SIGMAS, np.eye(2)[idle]) + 0.0  # no −0.0
        errors = [(0.0, 0.0, first, second) for first, second in lines_MHz.tolist()]
        played = self._played(self._pair, errors, shares=np.zeros((0, 2))).background
        mean = max(float(played.mean()), _LEAST_BACKGROUND)
        return float(np.log(mean / background)), _IDLE_LIGHT_MARGIN * float(played.std()) / mean

    def _miscoupled_pairs(self, error_MHz: float) -> list[Pair]:
        """Two copies of the pair, whose couplings are |J| + hσ and |J| − hσ.

        Here σ is the coupling's standard error `error_MHz`, and h is SIGMAS. If the pair's offset
        is not known, both get the opposite sign.
        """
        sizes_MHz = abs(self._pair.coupling_MHz) + SIGMAS * error_MHz * np.array([1, -1])
        # A lab measures only the size. With no geometry, the other sign counts as an error too.
        if self._pair.offset_nm is None:
            sizes_MHz = -sizes_MHz
        return [replace(self._pair, measured_coupling_kHz=1e3 * x) for x in sizes_MHz.tolist()]

    def _played(self, pair: Pair, errors: list[Errors], shares: Array) -> _Probed:
        """Plays each of `errors` with no source, and with three probes for each of `shares`.

        `shares` is (shares, 2 qubits). A probe gives a qubit the amplitude share × turn / (c F),
        for each of the three _PROBE_TURNS, or 0 if that qubit takes no part. The coherence is Σ w L
        / Σ r L, from the branches' light L, weights w and `reference_weights` r. The references are
        played with no source, and their sum is at least _LEAST_STEP of the smaller of the NVs'
        steps, which are the photons that a π pulse takes from a shot.

        The background is the coherence with no source. K is the mean coherence of the three probes
        over that background, which is taken as at least _LEAST_BACKGROUND. Then cos φ' = (3K −
        1)/2, clipped to ±1, and the relative χ is (φ'/_PROBE_PHASE)².
        """
        amplitudes = np.divide(
            shares, self._filters, where=self._signs != 0, out=np.zeros(shares.shape, complex)
        )
        # In rad/s, with the shape (1 + 3 × shares, 2 qubits). The first is no source.
        probes = np.vstack(
            [np.zeros(2), (amplitudes[:, None] * _PROBE_TURNS[:, None]).reshape(-1, 2)]
        )
        signal, step = np.zeros((2, len(errors), len(probes)))
        for cycle in self._cycles:
            weights = self._weights[list(cycle.branch_indices)]
            references = self._references[list(cycle.branch_indices)]
            if weights.any():
                signal += self._photons(pair, cycle, errors, probes) @ weights
            if references.any():
                step += (self._light.photons(play(pair, cycle, errors)) @ references)[:, None]
        values = signal / np.maximum(step, _LEAST_STEP * self._light.steps.min())
        background = values[:, 0]
        kept = values[:, 1:].reshape(len(errors), len(shares), len(_PROBE_TURNS)).mean(axis=2)
        kept /= np.maximum(background, _LEAST_BACKGROUND)[:, None]
        phases = np.arccos(np.clip((3 * kept - 1) / 2, -1, 1))
        return _Probed(background, (phases / _PROBE_PHASE) ** 2)

    def _photons(self, pair: Pair, cycle: PhaseCycle, errors: list[Errors], probes: Array) -> Array:
        """The light (errors, probes, branches). A probe of the amplitude a has given the phase Re[a
        ∫ exp(iΩt) dt] by each slice."""
        waves = np.cumsum(wave_integrals(cycle.times_ns, np.array([self._rate]))[0])
        sample = np.tile((probes[..., None] * waves).real, (len(errors), 1, 1))
        bright = play(pair, cycle, [each for each in errors for _ in probes], sample)
        return self._light.photons(bright).reshape(len(errors), len(probes), -1)


def is_blank(layout: Layout, rate: float) -> bool:
    """Whether the sensing train misses every resonance of a source at the `rate` Ω in rad/s.

    A train of n pulses with the spacing τ resonates where |Ω|τ/π is odd. It is a blank if that
    number lies at least 1/n off every odd one.
    """
    harmonic = abs(rate) * 1e-9 * layout.tau_ns / np.pi  # τ over the resonant π/|Ω|
    nearest_odd = 2 * max(round((harmonic - 1) / 2), 0) + 1
    return bool(abs(harmonic - nearest_odd) * layout.pulses >= 1)
