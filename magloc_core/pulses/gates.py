"""The entangling gate: a spacing at which the nitrogen is quiet, and lags to suit the coupling."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.physics.filters import shifted_cp_filter
from magloc_core.pulses.compiler import Pulser, Train
from magloc_core.pulses.train_estimates import TrainEstimator

#: A background that varies by this much, relatively, counts as much as shot noise does in a plan.
TOLERATED_SPREAD = 0.015
_SPACINGS = 160  # that are tried; more would find narrower quiet gaps, and take longer
_SHORTEST_SPACING_SLOTS = 5  # leaves each half of τ the two slots that `Pulser.most_lag` needs
#: A longer τ needs fewer pulses, but decouples less well.
_LONGEST_SPACING_NS = 1300.0
_LEAST_SPACING_RATIO = 3  # of the longest τ to the shortest, so that slow pulses still get a choice
_XY8_PULSES = 8
_LENGTH_SCALE_NS = 100_000.0  # a gate this long is taken to lose 1/e to T2 and lab time
_WEAKEST_COUPLING_MHZ = 1e-3  # at which one gate takes 500 µs
#: A gate's merit is halved if its filter |F(Ω)| at the source's line is so many half periods π/|Ω|.
_TOLERATED_FILTER = 1.2
#: With the fewest pulses and the longest τ, the coupling need act for at most this share of a gate.
_MOST_ACTING_SHARE = 0.8
#: NVs that share a line set the gate's angle by its length alone. These are its relative limits.
_SHARED_LENGTH_RANGE = (0.85, 1.15)


@dataclass(frozen=True)
class Gate:
    train: Train
    background: float  # of making the state and reading it
    spread: float  # the standard error that the bench's errors give it


class _Timing(NamedTuple):
    """Of the trains that are tried, in steps of the clock."""

    lags: Array  # (2 qubits, spacings, counts)
    acting: Array  # (spacings, counts): the time for which the coupling acts


def kept_gain(gain: Array) -> Array:
    """min(g, 1/g), since a gain above 1 is as much a fault as one below."""
    return np.minimum(gain, 1 / np.maximum(gain, 1e-6))


def best_gate(
    estimators: list[TrainEstimator],
    pulser: Pulser,
    coupling_MHz: float,
    rate: float,
    is_shared: bool,
) -> Gate | None:
    """The gate of highest merit in one field, for a source at `rate` Ω in rad/s.

    It tries the trains of `_candidates`, with the lags of `_timing`. The coupling J must act for
    the time 1/(2J). If it acts for t, making the state and reading it leave the background

        b = sin²(πJt) b₁ b₂,    or 0 if t > 1/J

    Each NV's b_q is the background of its train, clipped to 0…1, times its `kept_gain`. The spread
    s is the two trains' in quadrature. With the gate's length T and filter F, the merit is

        b² exp(−T/T₀) / [1 + (s/s₀)²] / [1 + (|F(Ω)|/F₀)⁴]

    T₀ is _LENGTH_SCALE_NS, s₀ is TOLERATED_SPREAD, and F₀ is _TOLERATED_FILTER × π/|Ω|. The merit
    is 0 if qubit 1's lag, which is the larger, exceeds `Pulser.most_lag`. The result is None if |J|
    is below _WEAKEST_COUPLING_MHZ, or no merit is positive.
    """
    if abs(coupling_MHz) < _WEAKEST_COUPLING_MHZ:
        return None
    step_ns = pulser.step_ns
    needed_ns = 1e3 / (2 * abs(coupling_MHz))
    needed = needed_ns / step_ns
    spacings, counts = _candidates(needed, pulser, is_shared)
    durations = spacings[:, None] * counts
    lags, acting = _timing(durations, counts, needed, pulser.slot_steps, is_shared)
    # Each count has a lag of its own, which is the diagonal of the axes (counts, lags).
    own_lag = np.s_[:, np.arange(len(counts)), np.arange(len(counts))]
    first, second = (
        estimator.survival(step_ns * spacings, counts, step_ns * lag, coupling_MHz)[own_lag]
        for estimator, lag in zip(estimators, lags, strict=True)
    )
    # The coupling acts on each qubit as a source would, so the gate also loses what the gain does.
    b1, b2 = (each.background.clip(0, 1) * kept_gain(each.gain) for each in (first, second))
    background = np.sin(np.pi / 2 * np.minimum(acting / needed, 2)) ** 2 * b1 * b2
    spread = np.hypot(first.spread, second.spread)
    spacings_s = 1e-9 * step_ns * spacings[:, None]
    filter_s = np.abs(shifted_cp_filter(np.array(rate), counts, spacings_s, shift_deg=np.zeros(1)))
    of_length = np.exp(-step_ns * durations / _LENGTH_SCALE_NS)
    merit = background**2
    merit *= of_length / (1 + (spread / TOLERATED_SPREAD) ** 2)
    merit /= 1 + (filter_s * abs(rate) / np.pi / _TOLERATED_FILTER) ** 4
    merit *= lags[0] <= pulser.most_lag(spacings[:, None])
    if not merit.max() > 0:
        return None
    best = np.unravel_index(merit.argmax(), merit.shape)
    best_spacing, best_count = best
    best_lags = (lags[0][best].item(), lags[1][best].item())
    train = Train(counts[best_count].item(), spacings[best_spacing].item(), best_lags)
    return Gate(train, float(background[best]), float(spread[best]))


def _timing(durations: Array, counts: Array, needed: float, slot: int, is_shared: bool) -> _Timing:
    """The lags that bring the coupling's time nearest to `needed`, all in steps of the clock.

    `durations` (spacings, counts) holds nτ. Trains of n pulses that are δ apart let the coupling
    act for nτ − 2nδ, less the slot between the two NVs' π/2 pulses. So

        δ = (nτ − slot − needed) / 2n,    rounded, and at least one slot

    Qubit 1 plays one slot after qubit 2 anyway, so δ = slot + lag₁ − lag₂. The two lags share
    δ − slot equally, and lag₁ takes any odd step. NVs that share a line cannot have their trains
    apart: their lags are 0, and the coupling acts for nτ.
    """
    lags = np.zeros((2, *durations.shape), int)
    if is_shared:
        return _Timing(lags, durations)
    apart = np.maximum(np.rint((durations - slot - needed) / (2 * counts)), slot).astype(int)
    lags[0] = (apart - slot + 1) // 2
    lags[1] = -((apart - slot) // 2)
    return _Timing(lags, durations - 2 * counts * apart - slot)


def _candidates(needed: float, pulser: Pulser, is_shared: bool) -> tuple[Array, Array]:
    """The spacings τ to try, in whole steps of the clock, and the pulse counts.

    `needed` is the time 1/(2J) in steps. The fewest pulses n are the least 8 × 2ᵏ for which it fits
    into _MOST_ACTING_SHARE of a train at the longest τ. The counts are n and 2n. The _SPACINGS
    spacings run evenly from needed/2n, or the shortest τ if that is more, to the longest.

    NVs that share a line also get the count 4n. Their train must itself last about `needed`, so
    each of the three counts has a third of the spacings, at needed/count × _SHARED_LENGTH_RANGE. No
    spacing is below the shortest τ, and repeats are dropped.
    """
    shortest = _SHORTEST_SPACING_SLOTS * pulser.slot_steps
    longest = max(_LONGEST_SPACING_NS / pulser.step_ns, _LEAST_SPACING_RATIO * shortest)
    blocks = needed / (_MOST_ACTING_SHARE * _XY8_PULSES * longest)
    fewest = _XY8_PULSES * 2 ** max(int(np.ceil(np.log2(blocks))), 0)
    counts = fewest * np.array([1, 2, 4] if is_shared else [1, 2])
    spacings = np.linspace(max(shortest, needed / counts[-1]), longest, _SPACINGS)
    if is_shared:
        spacings = np.outer(needed / counts, np.linspace(*_SHARED_LENGTH_RANGE, _SPACINGS // 3))
    return np.unique(np.maximum(np.rint(spacings), shortest)).astype(int), counts
