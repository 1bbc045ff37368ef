import numpy as np
import pytest
from support import case, codes, edited

import magloc_core as ml
from magloc_core.model.measurements import Sweep
from magloc_core.physics.filters import shifted_cp
from magloc_core.physics.quantum import quantum_coherences

TAU_NS = np.linspace(480, 700, 61)
RESONANCE_NS = 587.165


def quantum_curve(pulses, **changes):
    """Qubit 2's coherence from the exact propagators, which share no code with the line shape."""
    experiment = edited(case(), **changes)
    return np.array(
        [
            quantum_coherences(experiment, 0, [shifted_cp(pulses, 1e-9 * tau, 0)] * 2)[1]
            for tau in TAU_NS
        ]
    )


def sweep_of(curve, noise, seed=0, with_errors=True):
    value = curve + noise * np.random.default_rng(seed).standard_normal(len(curve))
    return Sweep(
        tau_ns=TAU_NS, value=value, error=np.full(len(curve), noise) if with_errors else None
    )


@pytest.mark.parametrize("with_errors", [True, False])
def test_chi_and_its_error(with_errors):
    curve = 0.3 * np.exp(-TAU_NS / 900) * quantum_curve(20, source__spins=1e5)
    chi = -np.log(0.8950960029382667) * 100 * (20 / 64) ** 2
    fits = [ml.fit_dip(sweep_of(curve, 0.003, seed, with_errors), 20) for seed in range(30)]
    pulls = [(fit.chi - chi) / fit.chi_error for fit in fits]
    assert abs(np.mean(pulls)) < 0.6
    assert 0.6 < np.std(pulls) < 1.4
    assert np.mean([fit.resonance_tau_ns for fit in fits]) == pytest.approx(RESONANCE_NS, abs=0.2)
    assert sum(bool(fit.warnings) for fit in fits) <= 1


def test_linewidth():
    curve = quantum_curve(40, source__spins=5e4, source__linewidth_kHz=50.0)
    fit = ml.fit_dip(sweep_of(curve, 0.004), 40, fit_linewidth=True)
    assert fit.linewidth_kHz == pytest.approx(50, rel=0.06)


@pytest.mark.parametrize("with_errors", [True, False])
def test_no_dip_is_invented_in_noise(with_errors):
    for seed in range(60):
        fit = ml.fit_dip(sweep_of(np.exp(-TAU_NS / 700), 0.03, seed, with_errors), 32)
        assert (fit.status, fit.chi) == ("no_dip", None)


def test_flags():
    assert "saturated" in codes(
        ml.fit_dip(sweep_of(quantum_curve(20, source__spins=1e6), 0.01), 20)
    )
    one_spin = quantum_curve(20, source__spins=1, source__position_nm=(6.3, 0.3, 0.7))
    assert "negative_coherence" in codes(ml.fit_dip(sweep_of(one_spin, 0.01), 20))
    assert "poor_fit" in codes(ml.fit_dip(sweep_of(quantum_curve(20, source__spins=1e5), 0.01), 64))


def test_too_few_points_and_no_pulse_count_are_refused():
    with pytest.raises(ml.InputError, match="at least 8"):
        ml.fit_dip(Sweep(tau_ns=TAU_NS[:5], value=np.ones(5)), 8)
    with pytest.raises(ml.InputError, match="pulses"):
        ml.fit_dip(sweep_of(np.ones(61), 0.01))
