"""The entangling gate: a spacing at which the nitrogen is quiet, and lags to suit the coupling."""

from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.physics.filters import shifted_cp_filter
from magloc_core.pulses.compiler import Pulser, Train
from magloc_core.pulses.train_estimates import TrainEstimator

#: A background that varies by this much, relatively, counts as much as shot noise does in a plan.
TOLERATED_SPREAD = 0.015
_SPACINGS = 160
_LONGEST_SPACING_NS = 1300.0
_LENGTH_SCALE_NS = 100_000.0  # a gate this long is taken to lose 1/e to T2 and lab time
_WEAKEST_COUPLING_MHZ = 1e-3
_MOST_HEARD = 1.2  # the gate's filter at the source's line, in the source's half periods


@dataclass(frozen=True)
class Gate:
    train: Train
    background: float  # of making the state and reading it
    spread: float


def kept_gain(gain: Array) -> Array:
    """A gain above 1 is as much a fault as one below."""
    return np.minimum(gain, 1 / np.maximum(gain, 1e-6))


def best_gate(
    estimators: list[TrainEstimator],
    pulser: Pulser,
    coupling_MHz: float,
    rate: float,
    is_shared: bool,
) -> Gate | None:
    """In one field, for a source at `rate` in rad/s. None if the coupling is too weak.

    Trains that are δ apart let the coupling act for a share 1 − 2δ/τ of the time, which must come
    to 1/(2J). NVs that share a line cannot have their trains apart.
    """
    if abs(coupling_MHz) < _WEAKEST_COUPLING_MHZ:
        return None
    step_ns, width = pulser.step_ns, pulser.slot_steps
    needed = 500 / abs(coupling_MHz) / step_ns
    spacings, counts = _candidates(needed, pulser, is_shared)
    durations = spacings[:, None] * counts
    apart = np.zeros_like(durations)
    if not is_shared:
        apart = np.maximum(np.rint((durations - width - needed) / (2 * counts)), width).astype(int)
    acting = durations - 2 * counts * apart - (0 if is_shared else width)
    lags = np.zeros((2, *apart.shape), int)
    if not is_shared:
        lags[:] = (apart - width + 1) // 2, -((apart - width) // 2)
    own_lag = np.s_[:, np.arange(len(counts)), np.arange(len(counts))]
    first, second = (
        estimator.survival(step_ns * spacings, counts, step_ns * lag, coupling_MHz)[own_lag]
        for estimator, lag in zip(estimators, lags, strict=True)
    )
    # The coupling acts on each qubit as a source would, so the gate also loses what the gain does.
    a, b = (each.background.clip(0, 1) * kept_gain(each.gain) for each in (first, second))
    background = np.sin(np.pi / 2 * np.minimum(acting / needed, 2)) ** 2 * a * b
    spread = np.hypot(first.spread, second.spread)
    heard_s = np.abs(
        shifted_cp_filter(np.array(rate), counts, 1e-9 * step_ns * spacings[:, None], np.zeros(1))
    )
    # What a row tells goes as background². Length, spread and hearing the source each cost some.
    merit = background**2
    merit *= np.exp(-step_ns * durations / _LENGTH_SCALE_NS) / (
        1 + (spread / TOLERATED_SPREAD) ** 2
    )
    merit /= 1 + (heard_s * abs(rate) / np.pi / _MOST_HEARD) ** 4
    merit *= lags[0] <= pulser.most_lag(spacings[:, None])
    if not merit.max() > 0:
        return None
    best = np.unravel_index(merit.argmax(), merit.shape)
    own = lags[0][best].item(), lags[1][best].item()
    train = Train(counts[best[1]].item(), spacings[best[0]].item(), own)
    return Gate(train, float(background[best]), float(spread[best]))


def _candidates(needed: float, pulser: Pulser, is_shared: bool) -> tuple[Array, Array]:
    """Spacings in steps of the clock, and pulse counts."""
    shortest = 5 * pulser.slot_steps
    longest = max(_LONGEST_SPACING_NS / pulser.step_ns, 3 * shortest)
    fewest = 8 * 2 ** max(int(np.ceil(np.log2(needed / (0.8 * 8 * longest)))), 0)
    counts = fewest * np.array([1, 2, 4] if is_shared else [1, 2])
    spacings = np.linspace(max(shortest, needed / counts[-1]), longest, _SPACINGS)
    if is_shared:
        spacings = np.outer(needed / counts, np.linspace(0.85, 1.15, _SPACINGS // 3))
    return np.unique(np.maximum(np.rint(spacings), shortest)).astype(int), counts
