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
#: The limits and the start of a wave's damping d and exponent p. The envelope lies between an
#: exponential and a Gaussian, and d may be slightly negative, so that no damping is not at a bound.
_LEAST_DAMPING = -1
_FIRST_DAMPING = 0.5
_WAVE_EXPONENTS = (1, 2)
_FIRST_EXPONENT = 1.5  # also of an echo's decay
#: The trial T₂ run from the last time over the first number to that time times the second, in steps
#: of 9%. The fit then stays within a factor of the best. All were chosen by trial.
_SHORTEST_T2_DIVISOR = 300
_LONGEST_T2_FACTOR = 3
_T2_TRIALS = 80
_T2_REACH = 4
_ANY_AMPLITUDE = (-np.inf, np.inf)


def _frequency_range_GHz(points: Points) -> tuple[float, float]:
    lowest_GHz = _FEWEST_PERIODS / points.span
    return lowest_GHz, max(0.5 / points.step, 2 * lowest_GHz)


def _strongest_GHz(points: Points, offsets_GHz: Array) -> float:
    """A first estimate of the frequency f in GHz, for a trace against t in ns. The model is

        y = c + a E(t) cos 2πft        E(t) = exp(−(t − t₀)/span) × mean_k cos(2π offset_k t)

    For offsets that are symmetric about 0, that is an equal sum of waves at f + offset_k, which
    fades by one e-folding over the sweep. f is scanned on an even grid over `_frequency_range_GHz`.
    So is the model with sin 2πft, and the scan with the larger |a| / error gives the result.
    """
    low_GHz, high_GHz = _frequency_range_GHz(points)
    count = min(int(_TRIALS_A_PERIOD * (high_GHz - low_GHz) * points.span) + 2, _MOST_TRIALS)
    trials_GHz, t_ns = np.linspace(low_GHz, high_GHz, count), points.x
    beating = np.cos(2 * np.pi * np.outer(t_ns, offsets_GHz)).mean(axis=1)
    envelope = beating * np.exp(-(t_ns - t_ns[0]) / points.span)
    phases = 2 * np.pi * np.outer(trials_GHz, t_ns)
    fits = [
        scanned_fit(trials_GHz, envelope * wave(phases), points.y, points.error, _ANY_AMPLITUDE)
        for wave in (np.cos, np.sin)
    ]
    return max(fits, key=lambda fit: abs(fit.amplitude) / fit.amplitude_error).value


def _fit_waves(points: Points, offsets_GHz: Array) -> ShapeFit:
    """The fit of damped waves at f + offset_k to a trace against t in ns, whose last time is T.

        y = c + exp(−d (t/T)^p) Σ_k (a_k cos φ_k + b_k sin φ_k)        φ_k = 2π (f + offset_k) t

    Its `values` are f in GHz, d and p, and its `amplitudes` are c, the a_k and the b_k. f starts at
    `_strongest_GHz`. It may change by one period over the span, but keeps at least
    `_FEWEST_PERIODS` in it.
    """

    def basis(t_ns: Array, parameters: Array) -> Array:
        """The terms of c, the a_k and the b_k, shape (times, 1 + 2 × offsets)."""
        frequency_GHz, damping, exponent = parameters
        phases = 2 * np.pi * np.outer(t_ns, frequency_GHz + offsets_GHz)
        waves = np.hstack([np.cos(phases), np.sin(phases)])
        waves *= np.exp(-damping * (t_ns / points.x[-1]) ** exponent)[:, None]
        return np.column_stack([np.ones(len(t_ns)), waves])

    start_GHz, reach_GHz = _strongest_GHz(points, offsets_GHz), 1 / points.span
    lowest_GHz = max(start_GHz - reach_GHz, _FEWEST_PERIODS / points.span)
    least_exponent, most_exponent = _WAVE_EXPONENTS
    low = np.array([lowest_GHz, _LEAST_DAMPING, least_exponent])
    high = np.array([start_GHz + reach_GHz, _MOST_DAMPING, most_exponent])
    start = np.array([start_GHz, _FIRST_DAMPING, _FIRST_EXPONENT])
    return shape_fit(points, basis, start, low, high)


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
    one phase alone does not fall to zero.

    A scan of ln T₂ at a fixed p gives the start, and then both are fitted. The amplitudes are c and
    a.
    """

    def basis(t_ns: Array, parameters: Array) -> Array:
        t2_ns, exponent = parameters
        return np.column_stack([np.ones(len(t_ns)), np.exp(-((t_ns / t2_ns) ** exponent))])

    end_ns = points.x[-1]
    log_t2_trials = np.linspace(
        np.log(end_ns / _SHORTEST_T2_DIVISOR), np.log(_LONGEST_T2_FACTOR * end_ns), _T2_TRIALS
    )
    shapes = np.exp(-((points.x / np.exp(log_t2_trials)[:, None]) ** _FIRST_EXPONENT))
    rough = scanned_fit(log_t2_trials, shapes, points.y, points.error, _ANY_AMPLITUDE)
    t2_ns = float(np.exp(rough.value))
    least_exponent, most_exponent = _EXPONENTS
    low = np.array([t2_ns / _T2_REACH, least_exponent])
    high = np.array([_T2_REACH * t2_ns, most_exponent])
    return shape_fit(points, basis, np.array([t2_ns, _FIRST_EXPONENT]), low, high)
