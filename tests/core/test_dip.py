import numpy as np
import pytest
from lab import Lab, point
from support import DATA, case, codes, edited

import magloc_core as ml
from magloc_core.model.basics import stream
from magloc_core.model.measurements import Settings, Sweep
from magloc_core.physics.filters import shifted_cp
from magloc_core.physics.quantum import quantum_coherences
from magloc_core.physics.spins import species_marks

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
@pytest.mark.slow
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
@pytest.mark.slow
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


def fit_of_input(name, pulses, **options):
    return ml.fit_dip(ml.read_sweep(DATA / "inputs" / name), pulses, **options)


def test_two_species_in_one_sweep():
    fit = fit_of_input("two-species.csv", 160)
    assert [dip.resonance_tau_ns for dip in fit.dips] == pytest.approx([530, 563], abs=1.5)
    assert [dip.chi for dip in fit.dips] == pytest.approx([0.3, 0.35], abs=0.05)
    assert (fit.chi, fit.linewidth_kHz) == (fit.dips[1].chi, pytest.approx(15, abs=5))


@pytest.mark.parametrize("harmonic", [1, 3])
def test_a_third_harmonic_whether_or_not_it_is_stated(harmonic):
    fit = fit_of_input("third-harmonic.csv", 16, harmonic=harmonic)
    assert (fit.resonance_tau_ns, fit.chi) == (
        pytest.approx(3475, abs=6),
        pytest.approx(2, abs=0.3),
    )
    assert codes(fit) == ({"assumed"} if harmonic == 1 else set())


def test_a_sweep_barely_wider_than_its_dip():
    assert fit_of_input("narrow-window.csv", 24).resonance_tau_ns == pytest.approx(3475, abs=25)


def lab_sweep(pulses, tau_ns, *lines, noise=0.01):
    """Each line is a field in mT, a spin count, a width in kHz and a shape."""
    settings, value = Settings.of(1, 0, pulses, tau_ns), 1.0
    for strength_mT, *spins in lines:
        lab = Lab([point((0, 0, 6), *spins)], strengths_mT=[strength_mT] * 3, t2_us=(900, 900))
        value = value * lab.coherences(settings)
    return Sweep(
        tau_ns=tau_ns, value=stream(1).normal(value, noise), error=np.full(len(tau_ns), noise)
    )


@pytest.mark.parametrize("line", ["gaussian", "lorentzian"])
def test_a_broad_line_is_found_with_its_shape(line):
    (dip,) = ml.fit_dip(lab_sweep(128, np.linspace(1000, 1380, 90), (10, 4000, 40, line)), 128).dips
    assert (dip.line, dip.linewidth_kHz) == (line, pytest.approx(40, rel=0.12))


def test_overlapping_dips_and_a_harmonic():
    lines = [(10, 1200, 0, "gaussian"), (10.3, 800, 0, "gaussian")]
    fit = ml.fit_dip(lab_sweep(48, np.linspace(1050, 1280, 80), *lines), 48)
    assert [dip.resonance_tau_ns for dip in fit.dips] == pytest.approx([1140.1, 1174.3], abs=2)
    fit = ml.fit_dip(lab_sweep(16, np.linspace(800, 4000, 300), (10, 9000, 0, "gaussian")), 16)
    assert [(dip.harmonic, round(dip.resonance_tau_ns / 1174.3, 2)) for dip in fit.dips] == [
        (1, 1),
        (3, 3),
    ]


def test_a_clear_dip_of_any_shape_is_reported_with_a_warning():
    curve = quantum_curve(40, source__spins=1, source__position_nm=(6.3, 0.3, 0.7))
    fit = ml.fit_dip(sweep_of(curve, 0.01), 40)
    assert fit.status == "dip" and "poor_fit" in codes(fit)
    assert np.interp(fit.resonance_tau_ns, TAU_NS, curve) < 0.3


@pytest.mark.parametrize("power", [0.5, 2, 3])
def test_a_decay_is_no_dip(power):
    tau_ns = np.linspace(100, 3000, 80)
    value = stream(2).normal(np.exp(-((tau_ns / 1200) ** power)), 0.01)
    assert ml.fit_dip(Sweep(tau_ns=tau_ns, value=value), 32).status == "no_dip"


def test_carbon_mimics_protons_under_xy8():
    marks = {name: tau_ns for tau_ns, name in species_marks(20, 500, 2000)}
    assert marks["¹H"] == pytest.approx(587.2, abs=0.1)
    assert (marks["¹³C spurious 4f"], marks["¹H ×3"]) == pytest.approx((583.7, 1761.5), abs=0.1)
