"""Traces against time: a Rabi oscillation, Ramsey fringes, and the decay of an echo."""

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.qubit import NITROGEN
from magloc_core.solve.traces.fitting import Points, ShapeFit, scanned_fit, shape_fit

_FEWEST_PERIODS = 0.4  # in the whole sweep
_TRIALS_A_PERIOD = 8  # of the frequency, between one more period in the sweep and the next
_MOST_TRIALS = 1500
_MOST_DAMPING = 25.0  # e-foldings in the whole sweep
_EXPONENTS = (0.5, 5.0)  # of an echo's decay


def _frequency_range_GHz(points: Points) -> tuple[float, float]:
    lowest_GHz = _FEWEST_PERIODS / points.span
    return lowest_GHz, max(0.5 / points.step, 2 * lowest_GHz)


def _strongest_GHz(points: Points, offsets_GHz: Array) -> float:
    """The frequency f at which the damped sum of cos 2π(f + offset)t best matches the trace."""
    low_GHz, high_GHz = _frequency_range_GHz(points)
    count = min(int(_TRIALS_A_PERIOD * (high_GHz - low_GHz) * points.span) + 2, _MOST_TRIALS)
    trials_GHz, t_ns = np.linspace(low_GHz, high_GHz, count), points.x
    beating = np.cos(2 * np.pi * np.outer(t_ns, offsets_GHz)).mean(axis=1)
    envelope = beating * np.exp(-(t_ns - t_ns[0]) / points.span)
    phases = 2 * np.pi * np.outer(trials_GHz, t_ns)
    fits = [
        scanned_fit(trials_GHz, envelope * wave(phases), points.y, points.error, (-np.inf, np.inf))
        for wave in (np.cos, np.sin)
    ]
    return max(fits, key=lambda fit: abs(fit.amplitude) / fit.amplitude_error).value


def _fit_waves(points: Points, offsets_GHz: Array) -> ShapeFit:
    """y = c + exp(−d (t/T)^p) Σ (a_k cos + b_k sin) 2π(f + offset_k)t, where T is the last time.
    Its parameters are f in GHz, d and p."""

    def basis(t_ns: Array, p: Array) -> Array:
        frequency_GHz, damping, exponent = p
        phases = 2 * np.pi * np.outer(t_ns, frequency_GHz + offsets_GHz)
        waves = np.hstack([np.cos(phases), np.sin(phases)])
        waves *= np.exp(-damping * (t_ns / points.x[-1]) ** exponent)[:, None]
        return np.column_stack([np.ones(len(t_ns)), waves])

    start_GHz, reach_GHz = _strongest_GHz(points, offsets_GHz), 1 / points.span
    low = np.array([max(start_GHz - reach_GHz, _FEWEST_PERIODS / points.span), -1, 1])
    high = np.array([start_GHz + reach_GHz, _MOST_DAMPING, 2])
    return shape_fit(points, basis, np.array([start_GHz, 0.5, 1.5]), low, high)


def fit_oscillation(points: Points) -> ShapeFit:
    """One damped wave with a free phase, since a pulse takes time to rise. x is in ns."""
    return _fit_waves(points, np.zeros(1))


def fit_fringes(points: Points) -> ShapeFit:
    """One wave for each hyperfine line, of whichever isotope fits better. x is in ns."""
    spins = {"14N": np.array([-1, 0, 1.0]), "15N": np.array([-0.5, 0.5])}
    fits = (_fit_waves(points, 1e-3 * NITROGEN[name].along_MHz * m) for name, m in spins.items())
    return min(fits, key=lambda fit: fit.chi2)


def fit_decay(points: Points) -> ShapeFit:
    """y = c + a exp(−(t/T₂)^p), with the parameters T₂ in ns and p. The offset c is free, since
    one phase alone does not fall to zero."""

    def basis(t_ns: Array, p: Array) -> Array:
        t2_ns, exponent = p
        return np.column_stack([np.ones(len(t_ns)), np.exp(-((t_ns / t2_ns) ** exponent))])

    end_ns = points.x[-1]
    trials = np.linspace(np.log(end_ns / 300), np.log(3 * end_ns), 80)
    shapes = np.exp(-((points.x / np.exp(trials)[:, None]) ** 1.5))
    rough = scanned_fit(trials, shapes, points.y, points.error, (-np.inf, np.inf))
    t2_ns = float(np.exp(rough.value))
    low, high = np.array([t2_ns / 4, _EXPONENTS[0]]), np.array([4 * t2_ns, _EXPONENTS[1]])
    return shape_fit(points, basis, np.array([t2_ns, 1.5]), low, high)
