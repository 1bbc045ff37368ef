"""The third link: pulses and a line shape give four weights for each row, with χ = weights·η."""

from collections.abc import Sequence

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.cache import BoundedCache
from magloc_core.model.measurements import WEIGHTS, Settings
from magloc_core.physics.filters import PulseTrain, qubit_timing, shifted_cp, shifted_cp_filter
from magloc_core.physics.lorentzian import periodic_products, train_products
from magloc_core.physics.spins import line_nodes
from magloc_core.physics.values import Values, stacked

_BLOCK = 20_000  # filter values at a time, which bounds the size of the working arrays
_MOST_REMEMBERED_ROWS = 1000  # a key holds all of its rows, so larger tables are not kept
remembered_overlaps = BoundedCache[Array](size=64)


def _overlaps(products: Array, coherence: Array) -> Array:
    """From ⟨F_p F_q*⟩ (2, 2, rows, trials) to what multiplies each factor, (rows, 4, trials)."""
    first, second = WEIGHTS[coherence].T[..., None]
    mixed = 2 * first * second * products[0, 1]
    powers = (first**2 * products[0, 0].real, second**2 * products[1, 1].real)
    return np.stack([*powers, mixed.real, -mixed.imag], axis=1)


def _averaged(filters: Array, node_weights: Array) -> Array:
    """⟨F_p F_q*⟩ from filters (2, ..., nodes)."""
    return (filters[:, None] * filters.conj()) @ node_weights


def overlaps(settings: Settings, rate: Array, linewidth_kHz: Array, line: str) -> Array:
    """What multiplies each factor in 2χ/κ², in s², for ideal pulses. Shape (rows, 4, trials).

    `rate` is the signed precession rate in rad/s, (rows, trials); `linewidth_kHz` is (trials,).
    """
    if rate.shape[1] > 1 or len(linewidth_kHz) > 1 or len(settings) > _MOST_REMEMBERED_ROWS:
        return _computed_overlaps(settings, rate, linewidth_kHz, line)
    # A simulation, its fit and the fit's starts all ask for the same rows.
    key = (
        *(np.asarray(a, float).tobytes() for a in (*settings.columns(), rate, linewidth_kHz)),
        line,
    )
    return remembered_overlaps.get(
        key, lambda: _computed_overlaps(settings, rate, linewidth_kHz, line)
    ).copy()


def _computed_overlaps(settings: Settings, rate: Array, linewidth_kHz: Array, line: str) -> Array:
    trials = max(rate.shape[1], len(linewidth_kHz))
    widest = float(linewidth_kHz.max())
    is_lorentzian = line == "lorentzian" and widest > 0
    longest_s = 1e-9 * settings.duration_ns.max(initial=0)
    offsets, node_weights = line_nodes(0 if is_lorentzian else widest, longest_s)
    offsets = np.outer(linewidth_kHz / (widest or 1), offsets)
    result = np.empty((len(settings), 4, trials))
    block = max(1, _BLOCK // (trials * len(node_weights)))
    for start in range(0, len(settings), block):
        rows = slice(start, start + block)
        own = settings[rows]
        if is_lorentzian:
            products = _lorentzian_products(own, 1j * rate[rows] - 1e3 * np.pi * linewidth_kHz)
        else:
            products = _averaged(_filters(own, rate[rows, :, None] + offsets), node_weights)
        result[rows] = _overlaps(products, own.coherence)
    return result


def _filters(settings: Settings, omega: Array) -> Array:
    filters = np.zeros((2, *omega.shape), dtype=complex)
    for qubit in (0, 1):
        if WEIGHTS[settings.coherence, qubit].any():
            timing = (column[:, None, None] for column in qubit_timing(settings, qubit + 1))
            filters[qubit] = shifted_cp_filter(omega, *timing)
    return filters


def _lorentzian_products(settings: Settings, z_per_s: Array) -> Array:
    tau_s = 1e-9 * settings.tau_ns[:, None]
    speeds = 1 + (settings.detuned_qubit == np.array([[1], [2]]))
    products = tau_s**2 * periodic_products(
        z_per_s * tau_s, settings.pulses, speeds, settings.shift_deg / 180
    )
    # An odd train that is shifted cyclically is not periodic.
    for row in np.flatnonzero((settings.pulses * speeds[0] % 2 == 1) & (settings.shift_deg != 0)):
        timings = ([column[row] for column in qubit_timing(settings, qubit)] for qubit in (1, 2))
        products[:, :, row] = train_products([shifted_cp(*t) for t in timings], z_per_s[row])
    return products


def train_overlaps(
    trains: Sequence[PulseTrain], rate: float, linewidth_kHz: float, line: str
) -> Array:
    """As `overlaps`, for the four coherences under any two trains. Shape (4, 4)."""
    if line == "lorentzian" and linewidth_kHz:
        products = train_products(trains, np.array([1j * rate - 1e3 * np.pi * linewidth_kHz]))
    else:
        offsets, node_weights = line_nodes(linewidth_kHz, max(t.duration_s for t in trains))
        filters = np.array([train.filter(rate + offsets[None]) for train in trains])
        products = _averaged(filters, node_weights)
    return _overlaps(products[:, :, None], np.arange(4))[..., 0]


def as_played(settings: Settings, weights: Array) -> Array:
    """Ideal weights (rows, 4, trials), times the gains of each row's own pulses."""
    if settings.played is None:
        return weights
    first, second, real, imaginary = settings.played["gains"].T[..., None]
    w11, w22, symmetric, antisymmetric = weights.swapaxes(0, 1)
    crossed = (
        real * symmetric + imaginary * antisymmetric,
        real * antisymmetric - imaginary * symmetric,
    )
    return np.stack([first * w11, second * w22, *crossed], axis=1)


def pulse_responses(values: Values, rate: Array) -> Array:
    """What pulses of finite length leave of each qubit's filter. Shape (2, *rate.shape)."""
    turns = np.abs(rate) * (1e-9 / np.pi) * values("readout", "pulse_length_ns")
    # cos(πx/2) / (1 − x²), written so that it holds at x = 1.
    finite = np.pi / 2 * np.sinc((1 - turns) / 2) / (1 + turns)
    return stacked(finite**qubit.is_spin_1 for qubit in values.experiment.qubits)


def factor_responses(values: Values, rate: Array) -> Array:
    """The same for each factor, (fields, 4, trials), from rates (fields, trials)."""
    first, second = pulse_responses(values, rate)
    return np.stack([first**2, second**2, first * second, first * second], axis=1)
