"""A source's strength, precession and line shape."""

import math

import numpy as np

from magloc_core.model.basics import Array, InputError
from magloc_core.model.experiment import Experiment
from magloc_core.model.sample import GAMMA_RAD_PER_S_T, SPECIES_LABELS, Source

# CODATA 2022. Written out because importing scipy.constants would slow every start.
MU_0_OVER_4PI = 1.25663706127e-6 / (4 * math.pi)
HBAR = 6.62607015e-34 / (2 * math.pi)
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
#: (μ0/4π) ħ |γe| in T nm³. Times a spin's |γ|, it is a coupling in nm³ rad/s.
COUPLING_PER_GAMMA = MU_0_OVER_4PI * HBAR * abs(GAMMA_RAD_PER_S_T["electron"]) * 1e27
_MAX_LINE_NODES = 200_001  # which bounds the time and the memory of an average
_LINE_REACH_SIGMAS = 6  # a Gaussian has 2e-9 of its weight further out
_ALIAS_MARGIN_SIGMAS = 7  # the line's correlation is 2e-11 after the time 7/σ


def single_spin_coupling(source: Source) -> float:
    """(μ0/4π) |γe| ħ |γ|, in nm³ rad/s."""
    return COUPLING_PER_GAMMA * abs(source.gamma_rad_per_s_T)


def coupling_of_one_spin(gamma_rad_per_s_T: Array | float, spin_j: Array | float) -> Array:
    """κ/√N = (μ0/4π) ħ |γe γ| √(J(J+1)/3), in nm³ rad/s.

    The root is the rms of one component of an unpolarised spin.
    """
    return COUPLING_PER_GAMMA * np.abs(gamma_rad_per_s_T) * np.sqrt(spin_j * (spin_j + 1) / 3)


def coupling_strength(source: Source) -> float:
    """κ in nm³ rad/s. The random moments of N spins add in quadrature, so it grows as √N."""
    return math.sqrt(source.spins) * float(
        coupling_of_one_spin(source.gamma_rad_per_s_T, source.spin_j)
    )


def precession_rates(experiment: Experiment, source: Source | None = None) -> Array:
    """The signed Ω = −γB for each field, in rad/s."""
    tesla = 1e-3 * np.array([field.strength_mT for field in experiment.fields])
    return -(source or experiment.source).gamma_rad_per_s_T * tesla


def resonant_tau_ns(experiment: Experiment) -> Array:
    """π/|Ω| for each field."""
    return np.asarray(1e9 * np.pi / np.abs(precession_rates(experiment)))


def line_sigma_rad_per_s(linewidth_kHz: float) -> float:
    """The standard deviation of a Gaussian line with this full width at half height."""
    return 2e3 * math.pi * linewidth_kHz / FWHM_PER_SIGMA


def line_density(offset: Array, linewidth_kHz: float, shape: str) -> Array:
    """The line's weight per rad/s, at offsets δ from its centre in rad/s. Its integral is 1.

    A Lorentzian of the full width Δ is (w/π) / (δ² + w²), with the half width w = πΔ in rad/s. A
    Gaussian is exp(−δ²/2σ²) / (√(2π) σ), with σ from `line_sigma_rad_per_s`. Δ must not be 0.
    """
    if shape == "lorentzian":
        half_width = 1e3 * np.pi * linewidth_kHz
        return half_width / np.pi / (offset**2 + half_width**2)
    sigma = line_sigma_rad_per_s(linewidth_kHz)
    return np.exp(-((offset / sigma) ** 2) / 2) / (np.sqrt(2 * np.pi) * sigma)


def line_nodes(linewidth_kHz: float, duration_s: float) -> tuple[Array, Array]:
    """Offsets from Ω in rad/s, and weights, that average a filter over a Gaussian line.

    In time, |F|² holds only lags up to the duration T. An even grid of step δ repeats the line's
    correlation exp(−σ²t²/2) every 2π/δ. With 2π/δ = T + 7/σ those repeats are negligible.

    The nodes reach _LINE_REACH_SIGMAS to either side. Their weights go as exp(−offset²/2σ²), and
    add up to 1. A line of no width has one node. More than _MAX_LINE_NODES, which is a width times
    T of about 40,000, raise an InputError.
    """
    sigma = line_sigma_rad_per_s(linewidth_kHz)
    if sigma == 0:
        return np.zeros(1), np.ones(1)
    step = 2 * math.pi / (sigma * duration_s + _ALIAS_MARGIN_SIGMAS)  # in units of σ
    half = math.ceil(_LINE_REACH_SIGMAS / step)
    if 2 * half >= _MAX_LINE_NODES:
        raise InputError(
            f"[source]: linewidth_kHz: {linewidth_kHz:g} is too broad for a sequence of "
            f"{duration_s * 1e6:.3g} µs; their product may be 40,000 cycles at most"
        )
    offsets = step * np.arange(-half, half + 1)
    weights = np.exp(-(offsets**2) / 2)
    return sigma * offsets, weights / weights.sum()


def windowed_line_nodes(
    linewidth_kHz: float, shape: str, duration_s: float, lobes: int
) -> tuple[Array, Array]:
    """Offsets from Ω in rad/s and their weights, for a line of either shape and the full width Δ.

    A Gaussian, or a line of no width, gets `line_nodes`. Only lags up to the duration T matter. So
    a Lorentzian gets the nodes δ = kπ/T, and as weights the Fourier coefficients of its correlation
    exp(−πΔ|t|) on −T < t < T:

        weight = Re (eᶻ − 1)/z        z = (iδ − πΔ) T

    A lobe of the filter is 2π/T wide, which is two nodes. The tails beyond `lobes` of them on
    either side take no coherence and are left out, so the weights add up to less than 1.
    """
    if shape != "lorentzian" or not linewidth_kHz:
        return line_nodes(linewidth_kHz, duration_s)
    offsets = np.pi / duration_s * np.arange(-2 * lobes, 2 * lobes + 1)
    decay_per_s = 1e3 * np.pi * linewidth_kHz  # πΔ
    z = (1j * offsets - decay_per_s) * duration_s
    return offsets, (np.expm1(z) / z).real


def resonance_ns(species: str, strength_mT: float) -> float:
    """τ = π/(|γ| B), the spacing of a nucleus's first dip."""
    return 1e12 * math.pi / (abs(GAMMA_RAD_PER_S_T[species]) * strength_mT)


def species_marks(strength_mT: float, low_ns: float, high_ns: float) -> list[tuple[float, str]]:
    """Each τ in a range at which some nucleus makes a dip, and its name.

    Beside the odd harmonics, XY8's finite pulses answer to twice and four times a line's frequency
    (Loretz et al., PRX 5, 021009).
    """
    orders = {1: "", 0.5: " spurious 2f", 0.25: " spurious 4f"} | {k: f" ×{k}" for k in (3, 5, 7)}
    marks = (
        (order * resonance_ns(species, strength_mT), SPECIES_LABELS[species] + name)
        for species in GAMMA_RAD_PER_S_T
        for order, name in orders.items()
        if species != "electron"
    )
    return sorted(mark for mark in marks if low_ns <= mark[0] <= high_ns)
