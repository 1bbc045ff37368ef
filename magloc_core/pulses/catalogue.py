"""The quiet settings of one field: for each coherence and pulse count, the best τ and lags.

They do not depend on where the source is. Their backgrounds and gains are estimates, from
trains on one NV at a time.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array, InputError
from magloc_core.model.measurements import GHZ, Q1, Q2, SINGLET, Settings, as_if_perfect
from magloc_core.pulses.compiler import Pulser, Recipe, Train, shift_deg
from magloc_core.pulses.gates import TOLERATED_SPREAD, Gate, best_gate, kept_gain
from magloc_core.pulses.pair import Pair, require_drive
from magloc_core.pulses.response import Doubts
from magloc_core.pulses.stretches import shares_line
from magloc_core.pulses.train_estimates import Survival, estimators_of

#: The protocol's rows, each as its coherence and whether its trains are a quarter turn apart.
KINDS = ((Q1, False), (Q2, False), (GHZ, False), (SINGLET, False), (GHZ, True), (SINGLET, True))
#: The limits of a quiet row. Stricter ones would leave fewer settings, and looser ones would admit
#: rows that depend more on the model of the bench. A row with gates has more pulses to lose by.
LEAST_BACKGROUND = {False: 0.75, True: 0.55}  # by whether the row has gates
LEAST_GAIN = 0.8  # and its inverse is the most
MOST_SPREAD = 0.06
_MOST_RADIO_DISTURBANCE = 0.05  # of a DEER row's background, from 1
_LEAST_ECHO = 0.1  # a DEER row is divided by its echo, and so is its noise
#: The errors that no shots remove: of a played row, a local DEER row, and a DEER row with gates.
_PLAYER_ERROR = 0.002
_ECHO_ERROR = 0.007
_GATED_ECHO_ERROR = 0.025
MOST_DETUNING = 0.3  # of τ from the resonance, relatively and in units of 1/n; it keeps 93% of χ
#: The pulse counts on offer: one XY8, and then whole XY16 blocks.
_COUNTS = np.array([8, 16, 32, 48, 64, 80, 96, 112, 128, 160, 192, 256, 320, 384, 512, 768, 1024])
_MOST_SPACINGS = 27  # that are tried; odd, so that the resonant one is among them
_WIDEST_FILTER_PULSES = 16  # the tried spacings span MOST_DETUNING for a train of so many pulses
#: How many times over a pulse's crosstalk counts, by whether the row has gates. Both were matched
#: to rows that were played whole. An idle NV that flips does little harm, as the train refocuses
#: its coupling. In an entangled state both NVs hold the phase, and the pulses' errors may add up.
CROSSTALK_MARGIN = {False: 0.6, True: 4.0}
#: How far the trains may move from the middle, in spacings: together, or half a spacing apart.
_COMMON_LAGS = np.array([0, 1, -1, 2, -2, 3, -3]) / 8
_SHIFTED_LAGS = (np.arange(2, 7) - np.array([[0], [8]])) / 16
#: A blank's τ as a share of the resonant one, so near that T2 is still nearly the same. At whole
#: eighths, real pulses sense the source at a spurious harmonic (Loretz et al., Phys. Rev. X 5,
#: 021009). These lie halfway between them.
_BLANK_SHARES = (np.array([[5.5], [6.5]]) + np.linspace(-0.15, 0.15, 5)).ravel() / 8
_NOTHING = 1e-6  # the background of a row that cannot be played
_LEAST_ESTIMATE = 1e-3  # of the background of a row that can
_GAIN_RANGE = (0.01, 10)  # keeps the estimate of a useless row positive and finite
_LEAST_MERIT = 1e-30  # keeps a useless setting ahead of one that cannot be played
_NO_GATE = Train(pulses=8, spacing=1)  # fills the recipes of rows that cannot be played anyway
#: The branches of the phase cycle that the compiler gives a two-qubit row.
_GATED_BRANCHES = 8
_SHARED_LINE_BRANCHES = 4


class NoQuietSetting(InputError):
    def __init__(self) -> None:
        cause = "no setting is quiet in these fields"
        super().__init__(
            f"{cause}. Run magloc plan --tune",
            in_window=f"{cause}. Press Tune the fields in the Plan tab",
        )


@dataclass(frozen=True, eq=False)
class Catalogue:
    """`settings` has a row for each of KINDS and each count, in that order, all in field 1.

    A catalogue of blanks has each qubit's local rows, and then one short GHZ row.
    """

    counts: Array
    settings: Settings
    recipes: tuple[Recipe | None, ...]  # None where the pulses cannot be played at all
    gate: Gate | None

    @property
    def is_quiet(self) -> Array:
        return is_quiet(self.settings)


def spreads(settings: Settings) -> Array:
    """The relative standard error that the bench's errors give each row, shape (rows,).

    A row is W = b exp(−χ), so one cause moves ln W by δ ln b − χ δ ln χ. The causes add in
    quadrature. This is taken at χ = 1, and for a blank at χ = 0.
    """
    if settings.played is None:
        return np.zeros(len(settings))
    of_background, of_chi = settings.played["drifts"].swapaxes(0, 1)
    return np.linalg.norm(of_background - of_chi * ~settings.is_blank[:, None], axis=1)


def robustness(settings: Settings) -> Array:
    """The share of each row's information that the bench's errors leave: 1 / (1 + (spread /
    TOLERATED_SPREAD)²)."""
    return 1 / (1 + (spreads(settings) / TOLERATED_SPREAD) ** 2)


def worths(settings: Settings) -> Array:
    """Each row's information over that of perfect pulses: robustness × background²."""
    return (
        robustness(settings)
        * (1 if settings.played is None else settings.played["background"]) ** 2
    )


def is_quiet(settings: Settings) -> Array:
    """Whether real pulses leave each row fit for use, shape (rows,).

    A row for nuclei must pass three checks:

        its background exceeds LEAST_BACKGROUND, which is lower for a row with gates
        its three real gains lie between LEAST_GAIN and 1/LEAST_GAIN, unless it is a blank
        its `spreads` is below MOST_SPREAD

    A DEER row must instead have a background within _MOST_RADIO_DISTURBANCE of 1, and an echo above
    _LEAST_ECHO. Rows whose pulses are not known all count as quiet.
    """
    if (played := settings.played) is None:
        return np.ones(len(settings), bool)
    least = np.where(played["gate_ns"] > 0, LEAST_BACKGROUND[True], LEAST_BACKGROUND[False])
    gains = played["gains"][:, :3]  # without the imaginary part, which is ideally 0
    keeps_response = (gains.min(axis=1) > LEAST_GAIN) & (gains.max(axis=1) < 1 / LEAST_GAIN)
    keeps_response |= settings.is_blank
    is_good = (played["background"] > least) & keeps_response & (spreads(settings) < MOST_SPREAD)
    is_undisturbed = np.abs(played["background"] - 1) < _MOST_RADIO_DISTURBANCE
    return np.where(settings.is_deer, is_undisturbed & (played["echo"] > _LEAST_ECHO), is_good)


def row_floors(settings: Settings) -> Array:
    """The error of each played row that no shots remove, as seen beside a richer bench.

    In a DEER row it is that of false echoes, and half of what the radio does to the NVs.
    """
    assert settings.played is not None
    of_echoes = np.where(settings.is_gated, _GATED_ECHO_ERROR, _ECHO_ERROR)
    of_deer = np.hypot(of_echoes, (settings.played["background"] - 1) / 2)
    return np.where(settings.is_deer, of_deer, _PLAYER_ERROR)


def counts_up_to(most_pulses: int) -> Array:
    return _COUNTS[max(most_pulses, _COUNTS[0]) >= _COUNTS]


def on_resonance(spacings_ns: Array, counts: Array, resonant_ns: Array | float) -> Array:
    """The share of χ that each spacing keeps with each count, shape (..., spacings, counts).

    With the detuning x = n (τ/τ_resonant − 1), the filter's main lobe is [sin(πx/2) / (πx/2)]². The
    share is set to 0 beyond MOST_DETUNING. If the clock offers no spacing so near, the nearest one
    still counts, up to twice that far.
    """
    detunings = (spacings_ns / resonant_ns - 1)[..., None] * counts
    nearest = np.abs(detunings).min(axis=-2, keepdims=True)
    is_near = np.abs(detunings) <= np.clip(nearest, MOST_DETUNING, 2 * MOST_DETUNING)
    return np.sinc(detunings / 2) ** 2 * is_near


def merits(background: Array, gain: Array, spread: Array) -> Array:
    """In proportion to what a row tells in a given time: b² g⁴ / (1 + (s / b s₀)²).

    Here b is the background, g the `kept_gain`, s the absolute spread and s₀ TOLERATED_SPREAD.
    Information goes as (b g)². The gain counts twice over, since a row that has lost some also
    departs from the fit's form. The last factor is `robustness`.
    """
    background = np.maximum(background, _NOTHING)
    return (
        background**2 * kept_gain(gain) ** 4 / (1 + (spread / background / TOLERATED_SPREAD) ** 2)
    )


@lru_cache(maxsize=256)
def catalogue_of(
    pair: Pair, pulser: Pulser, doubts: Doubts, rate: float, most_pulses: int
) -> Catalogue:
    """The best setting of each of KINDS and each count, for a source at `rate` in rad/s."""
    require_drive(pair)
    search = _Search(pair, pulser, doubts, counts_up_to(most_pulses), _resonant_steps(pulser, rate))
    gate = best_gate(search.estimators, pulser, pair.coupling_MHz, rate, search.is_shared)
    rows = [search.local(qubit) for qubit in (Q1, Q2)]
    rows += [
        search.entangled(coherence, is_shifted, gate)
        for coherence, is_shifted in KINDS
        if coherence >= GHZ
    ]
    return search.catalogue(rows, gate)


@lru_cache(maxsize=64)
def blanks_of(
    pair: Pair, pulser: Pulser, doubts: Doubts, rate: float, most_pulses: int
) -> Catalogue:
    """Rows that do not sense the source. A local one measures T2, and the GHZ one, which has both
    gates and the shortest train, measures the pair's scale."""
    gate = catalogue_of(pair, pulser, doubts, rate, most_pulses).gate
    counts = counts_up_to(most_pulses)
    resonant = _resonant_steps(pulser, rate)
    local = _Search(pair, pulser, doubts, counts, resonant, is_for_blanks=True)
    short = _Search(pair, pulser, doubts, counts[:1], resonant, is_for_blanks=True)
    found = local.catalogue(
        [local.local(Q1), local.local(Q2), short.entangled(GHZ, False, gate)], gate
    )
    assert found.settings.played is not None
    found.settings.played["is_blank"] = True
    return found


def _resonant_steps(pulser: Pulser, rate: float) -> float:
    """τ = π/|Ω| in steps of the clock. It is not rounded."""
    return 1e9 * np.pi / abs(rate) / pulser.step_ns


class _Rows(NamedTuple):
    """One kind of row, with an entry for each pulse count."""

    recipes: list[Recipe]
    played: Array  # estimates, of the type PLAYED


class _Choice(NamedTuple):
    """An index into arrays (spacings, counts, options of lag) that picks one entry a count."""

    spacings: Array
    counts: Array
    options: Array


class _Search:
    """Tries each spacing and lag with each pulse count, and keeps the best for each count."""

    def __init__(
        self,
        pair: Pair,
        pulser: Pulser,
        doubts: Doubts,
        counts: Array,
        resonant_steps: float,
        is_for_blanks: bool = False,
    ) -> None:
        """Chooses the spacings τ to try, in steps of the clock, and the share of χ that each keeps.

        They are `_spacings_near` the resonant τ, with the shares of `on_resonance`. For blanks they
        are _BLANK_SHARES of the resonant τ, rounded to at least one step, and every share is 1. A τ
        that has no room for its pulses even with no lag gets the share 0. The shares have the shape
        (spacings, counts).
        """
        self._pulser = pulser
        self._counts = counts
        self._coupling_MHz = pair.coupling_MHz
        self.is_shared = shares_line(pair.lines_MHz)
        self.estimators = estimators_of(pair, pulser, doubts)
        if is_for_blanks:
            wanted = _BLANK_SHARES * resonant_steps
            self._spacings = np.unique(np.maximum(np.rint(wanted), 1)).astype(int)
            self._resonant_share = np.ones((len(self._spacings), len(counts)))
        else:
            self._spacings = _spacings_near(resonant_steps)
            self._resonant_share = on_resonance(self._spacings, counts, resonant_steps)
        self._resonant_share *= pulser.most_lag(self._spacings[:, None]) >= 0
        #: For each NV, the chance that one π pulse for the other moves it, in the pair's one field.
        self._crosstalk = [estimator.crosstalk.item() for estimator in self.estimators]

    def catalogue(self, rows: list[_Rows], gate: Gate | None) -> Catalogue:
        pulser = self._pulser
        recipes = tuple(recipe for kind in rows for recipe in kind.recipes)
        settings = Settings.of(
            field=1,
            coherence=[each.coherence for each in recipes],
            pulses=[each.sensing.pulses for each in recipes],
            tau_ns=[round(each.sensing.spacing * pulser.step_ns, 6) for each in recipes],
            shift_deg=[
                round(shift_deg(each.sensing, pulser), 6) if each.gate and not self.is_shared else 0
                for each in recipes
            ],
        )
        played = np.concatenate([kind.played for kind in rows])
        playable = tuple(
            r if b > _NOTHING else None for r, b in zip(recipes, played["background"], strict=True)
        )
        return Catalogue(self._counts, replace(settings, played=played), playable, gate)

    def _lags(self, shares: Array) -> Array:
        """In steps of the clock, shape (spacings, options), from shares of a spacing."""
        return np.rint(np.outer(self._spacings, shares)).astype(int)

    def _survival(self, qubit: int, lags: Array, coupling_MHz: float | None) -> Survival:
        step_ns = self._pulser.step_ns
        return self.estimators[qubit].survival(
            step_ns * self._spacings, self._counts, step_ns * lags, coupling_MHz
        )

    def _of_both(self, coherence: int, is_shifted: bool) -> tuple[list[Survival], Array]:
        """Each qubit's survival, and their lags (2, spacings, options)."""
        if is_shifted:
            return self._shifted, np.array([self._lags(each) for each in _SHIFTED_LAGS])
        lags = np.array([self._lags(_COMMON_LAGS)] * 2)
        return [each[coherence - GHZ] for each in self._in_step], lags

    @cached_property
    def _shifted(self) -> list[Survival]:
        lags = map(self._lags, _SHIFTED_LAGS)
        return [self._survival(q, each, self._coupling_MHz) for q, each in enumerate(lags)]

    @cached_property
    def _in_step(self) -> list[tuple[Survival, Survival]]:
        step_ns = self._pulser.step_ns
        spacings_ns = step_ns * self._spacings
        lags_ns = step_ns * self._lags(_COMMON_LAGS)
        return [
            estimator.survival_in_step(spacings_ns, self._counts, lags_ns, self._coupling_MHz)
            for estimator in self.estimators
        ]

    def local(self, qubit: int) -> _Rows:
        found = self._survival(qubit, np.zeros((len(self._spacings), 1)), None)
        left = self._left_by_crosstalk(self._crosstalk[1 - qubit], has_gates=False)
        background = found.background * left
        best, played = self._best(background, [found.gain] * 2, found.spread, is_playable=True)
        played["branches"] = 2
        trains = map(Train, self._counts.tolist(), self._spacings[best.spacings].tolist())
        return _Rows([Recipe(qubit, train) for train in trains], played)

    def entangled(self, coherence: int, is_shifted: bool, gate: Gate | None) -> _Rows:
        """The best GHZ or singlet row for each pulse count, as `_best` picks it.

        With `is_shifted` the two trains are a quarter turn of the source apart, and otherwise in
        step. Each NV's train leaves the background b_q, taken as 0 if negative, with the spread
        s_q:

            background = b₁ b₂ b_gate × `_left_by_crosstalk` of both NVs
            spread = √(s₁² + s₂² + s_gate²)

        A setting can be played if there is a gate, and both lags are within `Pulser.most_lag`. NVs
        that share a line can only make GHZ with their trains in step, and have no crosstalk, since
        every pulse is meant for both.
        """
        both, lags = self._of_both(coherence, is_shifted)
        pulser = self._pulser
        spacings = self._spacings
        is_playable = np.abs(lags).max(axis=0) <= pulser.most_lag(spacings[:, None])
        if gate is None or (self.is_shared and (is_shifted or coherence != GHZ)):
            is_playable[:] = False
        first, second = both
        background = np.maximum(first.background, 0) * np.maximum(second.background, 0)
        spread = np.hypot(first.spread, second.spread)
        if gate is not None:
            background = background * gate.background
            spread = np.hypot(spread, gate.spread)
        if not self.is_shared:
            background = background * self._left_by_crosstalk(sum(self._crosstalk), has_gates=True)
        gains = [first.gain, second.gain]
        best, played = self._best(background, gains, spread, is_playable[:, None])
        train = gate.train if gate else _NO_GATE
        played["branches"] = _SHARED_LINE_BRANCHES if self.is_shared else _GATED_BRANCHES
        played["gate_ns"] = train.duration * pulser.step_ns
        played["gate_pulses"] = train.pulses
        chosen = zip(
            self._counts.tolist(),
            spacings[best.spacings].tolist(),
            lags[:, best.spacings, best.options].T.tolist(),
            strict=True,
        )
        recipes = [Recipe(coherence, Train(n, tau, (a, b)), train) for n, tau, (a, b) in chosen]
        return _Rows(recipes, played)

    def _left_by_crosstalk(self, crosstalk: float, has_gates: bool) -> Array:
        """exp(−margin × p n), shape (counts, 1), if each of n pulses has the chance p to move the
        other NV."""
        return np.exp(-CROSSTALK_MARGIN[has_gates] * crosstalk * self._counts)[:, None]

    def _best(
        self, background: Array, gains: list[Array], spread: Array, is_playable: Array | bool
    ) -> tuple[_Choice, Array]:
        """The spacing and lag of highest merit for each count, and their estimates as PLAYED.

        The arrays have the shape (spacings, counts, options of lag), and `gains` holds g₁ and g₂ of
        the two qubits. The merit is `merits` with the gain that is further from 1, times the share
        of χ that the spacing keeps. It is 0 for a setting that cannot be played. The estimates are:

            background        at least _LEAST_ESTIMATE, or _NOTHING if the best merit is 0
            gains             g₁, g₂ and √(g₁ g₂), after each g is clipped to _GAIN_RANGE
            relative spread   spread / background, at most 1
        """
        worst = np.where(np.abs(gains[0] - 1) > np.abs(gains[1] - 1), *gains)
        merit = merits(background, worst, spread) + _LEAST_MERIT
        merit = merit * self._resonant_share[..., None] * is_playable
        by_count = merit.swapaxes(0, 1).reshape(len(self._counts), -1)
        spacing, option = np.divmod(by_count.argmax(axis=1), merit.shape[2])
        best = _Choice(spacing, np.arange(len(spacing)), option)
        played = as_if_perfect(len(spacing))
        played["background"] = np.where(
            merit[best] > 0, np.maximum(background[best], _LEAST_ESTIMATE), _NOTHING
        )
        first, second = (np.clip(gain[best], *_GAIN_RANGE) for gain in gains)
        played["gains"][:, :3] = np.column_stack([first, second, np.sqrt(first * second)])
        # The causes are not told apart here, so the first one gets the whole spread.
        of_background, _ = played["drifts"].swapaxes(0, 1)  # views, of the shape (counts, causes)
        of_background[:, 0] = np.minimum(spread[best] / played["background"], 1)
        return best, played


def _spacings_near(resonant: float) -> Array:
    """The spacings τ to try around the `resonant` one, all in whole steps of the clock.

    Let k count _MOST_SPACINGS whole numbers from −K to K. The offset from the rounded resonance is
    k or reach × (k/K)³, whichever is larger in size, where the reach is MOST_DETUNING /
    _WIDEST_FILTER_PULSES of the resonant τ. So every step is tried near the resonance, where long
    trains with their narrow filters need the finest choice, and fewer further out. The result is
    sorted, has no repeats, and is at least 1.
    """
    even = np.linspace(-1, 1, _MOST_SPACINGS)
    reach = MOST_DETUNING / _WIDEST_FILTER_PULSES * resonant
    finest = np.arange(_MOST_SPACINGS) - _MOST_SPACINGS // 2
    offsets = np.where(np.abs(finest) > reach * np.abs(even) ** 3, finest, reach * even**3)
    return np.unique(np.maximum(round(resonant) + np.rint(offsets), 1)).astype(int)
