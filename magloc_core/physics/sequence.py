"""Pulses and a line shape give four weights for each row, with 2χ/κ² = weights · η.

A qubit's filter is F(ω) = ∫ f(t) exp(iωt) dt, in seconds, where f = ±1 changes sign at each π
pulse. With ⟨ ⟩ for the mean over the source's line, and the signs (c₁, c₂) with which the qubits
enter a coherence, the weights of η11, η22, η_sym and η_anti are

    c₁² ⟨|F₁|²⟩,    c₂² ⟨|F₂|²⟩,    2 c₁c₂ Re⟨F₁F₂*⟩,    −2 c₁c₂ Im⟨F₁F₂*⟩
"""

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


def _factor_weights(products: Array, coherence: Array) -> Array:
    """The four weights (rows, 4, trials), from ⟨F_p F_q*⟩ of the shape (2, 2, rows, trials).

    They are c₁² ⟨|F₁|²⟩, c₂² ⟨|F₂|²⟩, 2 c₁c₂ Re⟨F₁F₂*⟩ and −2 c₁c₂ Im⟨F₁F₂*⟩, in s². `coherence`
    (rows,) is each row's index into WEIGHTS, which holds its signs (c₁, c₂).
    """
    first, second = WEIGHTS[coherence].T[..., None]
    mixed = 2 * first * second * products[0, 1]
    powers = (first**2 * products[0, 0].real, second**2 * products[1, 1].real)
    return np.stack([*powers, mixed.real, -mixed.imag], axis=1)


def _averaged(filters: Array, node_weights: Array) -> Array:
    """⟨F_p F_q*⟩ = Σ_k w_k F_p(ω_k) F_q(ω_k)*, shape (2, 2, ...), from filters (2, ..., nodes)."""
    return (filters[:, None] * filters.conj()) @ node_weights


def overlaps(settings: Settings, rate: Array, linewidth_kHz: Array, line: str) -> Array:
    """What multiplies each factor in 2χ/κ², in s², for ideal pulses. Shape (rows, 4, trials).

    `rate` is the signed precession rate in rad/s, (rows, trials). `linewidth_kHz` (trials,) is the
    full width at half height of a `line` that is "gaussian" or "lorentzian".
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
    """`overlaps` without the cache: the module's four weights in s², shape (rows, 4, trials).

    A Gaussian line has ⟨F_p F_q*⟩ = Σ_k w_k F_p(Ω + δ_k) F_q(Ω + δ_k)*, on the nodes of
    `line_nodes`. A line of no width, of either shape, has the one node δ = 0. A Lorentzian of the
    full width Δ is summed in time, where its correlation is exp(z t) with z = iΩ − πΔ.
    """
    trials = max(rate.shape[1], len(linewidth_kHz))
    widest = float(linewidth_kHz.max())
    is_lorentzian = line == "lorentzian" and widest > 0
    longest_s = 1e-9 * settings.duration_ns.max(initial=0)
    offsets, node_weights = line_nodes(0 if is_lorentzian else widest, longest_s)
    # The nodes of the widest line serve every trial, scaled to its width: (trials, nodes).
    offsets = np.outer(linewidth_kHz / (widest or 1), offsets)
    result = np.empty((len(settings), 4, trials))
    block = max(1, _BLOCK // (trials * len(node_weights)))
    for start in range(0, len(settings), block):
        rows = slice(start, start + block)
        own = settings[rows]
        if is_lorentzian:
            products = _lorentzian_products(own, _z_per_s(rate[rows], linewidth_kHz))
        else:
            products = _averaged(_filters(own, rate[rows, :, None] + offsets), node_weights)
        result[rows] = _factor_weights(products, own.coherence)
    return result


def _filters(settings: Settings, omega: Array) -> Array:
    """F(ω) of both qubits in s, (2, rows, trials, nodes). It is 0 for one that no row uses."""
    filters = np.zeros((2, *omega.shape), dtype=complex)
    for qubit in (0, 1):
        if WEIGHTS[settings.coherence, qubit].any():
            timing = (column[:, None, None] for column in qubit_timing(settings, qubit + 1))
            filters[qubit] = shifted_cp_filter(omega, *timing)
    return filters


def _z_per_s(rate: Array, linewidth_kHz: Array | float) -> Array:
    """z = iΩ − πΔ, for a Lorentzian at Ω in rad/s with the full width Δ."""
    hz_per_kHz = 1e3
    return 1j * rate - hz_per_kHz * np.pi * linewidth_kHz


def _lorentzian_products(settings: Settings, z_per_s: Array) -> Array:
    """⟨F_p F_q*⟩ in s² for a Lorentzian of the full width Δ, shape (2, 2, rows, trials).

    It is ∫∫ f_p(t) f_q(t') exp(iΩ (t − t') − πΔ |t − t'|) dt dt'. `z_per_s` is iΩ − πΔ, of the
    shape (rows, trials).

    `periodic_products` gives it in units of τ² for all rows. A row in which qubit 1 has an odd
    pulse count and a shift is not periodic, and is done again by `train_products`.
    """
    tau_s = 1e-9 * settings.tau_ns[:, None]
    # (2 qubits, rows): a detuned qubit has two pulses in each τ.
    speeds = 1 + (settings.detuned_qubit == np.array([[1], [2]]))
    products = tau_s**2 * periodic_products(
        z_per_s * tau_s, settings.pulses, speeds, settings.shift_deg / 180
    )
    for row in np.flatnonzero((settings.pulses * speeds[0] % 2 == 1) & (settings.shift_deg != 0)):
        timings = ([column[row] for column in qubit_timing(settings, qubit)] for qubit in (1, 2))
        products[:, :, row] = train_products([shifted_cp(*t) for t in timings], z_per_s[row])
    return products


def train_overlaps(
    trains: Sequence[PulseTrain], rate: float, linewidth_kHz: float, line: str
) -> Array:
    """The module's four weights in s² under any two trains, shape (4 coherences, 4 factors).

    `rate` is Ω in rad/s. A Lorentzian with a width is summed in time by `train_products`. Any other
    line is averaged on the nodes of `line_nodes`, for the longer train's duration.
    """
    if line == "lorentzian" and linewidth_kHz:
        products = train_products(trains, _z_per_s(np.array([rate]), linewidth_kHz))
    else:
        offsets, node_weights = line_nodes(linewidth_kHz, max(t.duration_s for t in trains))
        filters = np.array([train.filter(rate + offsets[None]) for train in trains])
        products = _averaged(filters, node_weights)
    # `products` is (2, 2, 1 trial), and serves each of the coherences as a row.
    return _factor_weights(products[:, :, None], np.arange(len(WEIGHTS)))[..., 0]


def as_played(settings: Settings, weights: Array) -> Array:
    """Ideal weights (rows, 4, trials), times the gains of each row's own pulses.

    Two real gains multiply w11 and w22, and a complex one multiplies w_sym − i w_anti.
    """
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
    """What pulses of the length t leave of each qubit's filter. Shape (2, *rate.shape).

    It is cos(πx/2) / (1 − x²) with x = |Ω| t/π, for the `rate` Ω in rad/s. An ideal qubit keeps 1.
    """
    x = np.abs(rate) * (1e-9 / np.pi) * values("readout", "pulse_length_ns")
    # Written with a sinc, so that it holds at x = 1.
    finite = np.pi / 2 * np.sinc((1 - x) / 2) / (1 + x)
    return stacked(finite**qubit.is_spin_1 for qubit in values.experiment.qubits)


def factor_responses(values: Values, rate: Array) -> Array:
    """What such pulses leave of each factor's weight: r₁², r₂², r₁r₂ and r₁r₂, with the qubits'
    `pulse_responses` r. Shape (fields, 4, trials), from rates (fields, trials)."""
    first, second = pulse_responses(values, rate)
    return np.stack([first**2, second**2, first * second, first * second], axis=1)
