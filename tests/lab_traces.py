"""Everyday traces as photon counts, from a spin's own dynamics and not from the fitted models."""

import numpy as np

HYPERFINE_MHZ = {"14N": 2.16 * np.array([-1, 0, 1]), "15N": 3.03 * np.array([-0.5, 0.5])}
KINDS = ("odmr", "rabi", "ramsey", "echo", "decoupling")


def _flipped(rabi_MHz, detuning_MHz, length_us):
    """Rabi's formula."""
    whole_MHz = np.hypot(rabi_MHz, detuning_MHz)
    return (rabi_MHz / whole_MHz * np.sin(np.pi * whole_MHz * length_us)) ** 2


def odmr(rng, lines_MHz):
    """Pulsed on one transition, with a sinc's side lobes; or continuous over both."""
    if rng.random() < 0.5:
        centre_MHz, length_us = rng.uniform(2650, 3100), rng.uniform(0.7, 1.2)
        x = centre_MHz + rng.uniform(-1, 1) + np.linspace(-7, 7, 141)
        bath_MHz = rng.normal(0, 0.15, 200)
        bath_MHz -= bath_MHz.mean()  # or else the lines would not be where they are said to be
        offsets_MHz = x[:, None, None] - centre_MHz - lines_MHz[:, None] + bath_MHz
        lost = _flipped(0.5 / length_us, offsets_MHz, length_us).mean(axis=(1, 2))
        return x, lost, {"lines_MHz": centre_MHz + lines_MHz}
    centres_MHz, width_MHz = 2872 + rng.uniform(40, 200) * np.array([-1, 1]), rng.uniform(8, 14)
    x = np.linspace(2630, 3110, 321)
    offsets_MHz = x[:, None, None] - centres_MHz[:, None] - lines_MHz
    profiles = np.mean(1 / (1 + (2 * offsets_MHz / width_MHz) ** 2), axis=2)
    return x, profiles @ rng.uniform(0.3, 0.5, 2), {"lines_MHz": centres_MHz}


def rabi(rng, lines_MHz):
    """The drive wanders by a few per cent, and the pulse takes some ns to rise."""
    period_ns = rng.uniform(40, 140)
    x = np.linspace(0, rng.uniform(1.5, 5) * period_ns, rng.integers(40, 90))
    rabi_MHz = 1e3 / period_ns * (1 + rng.uniform(0.01, 0.04) * np.linspace(-1.7, 1.7, 21))
    lengths_us = 1e-3 * np.maximum(x - rng.uniform(0, 2), 0)[:, None, None]
    lost = _flipped(rabi_MHz, lines_MHz[:, None], lengths_us).mean(axis=(1, 2))
    seen_MHz = np.hypot(1e3 / period_ns, lines_MHz).mean()  # the hyperfine lines turn faster
    return x, lost, {"rabi_period_ns": 1e3 / seen_MHz}


def ramsey(rng, lines_MHz):
    x, t2_star_ns = np.linspace(0, 3000, 151), rng.uniform(900, 3000)
    fringes = np.cos(2e-3 * np.pi * x[:, None] * (rng.uniform(3, 7) + lines_MHz)).mean(axis=1)
    return x, (1 + rng.choice([-1, 1]) * fringes * np.exp(-((x / t2_star_ns) ** 2))) / 2, {}


def echo(rng, _):
    t2_us, exponent = np.exp(rng.uniform(np.log(10), np.log(1000))), rng.uniform(1, 3)
    x = np.linspace(rng.uniform(0, 0.05), rng.uniform(2, 3.5), rng.integers(25, 70)) * 1e3 * t2_us
    lost = (1 - np.exp(-((x / (1e3 * t2_us)) ** exponent))) / 2
    return x, lost, {"t2_us": t2_us, "t2_exponent": exponent}


def decoupling(rng, _):
    """A window around a dip; or, one time in four, a wide sweep from near zero with a decay."""
    pulses, dip_ns, chi = rng.choice([8, 16, 32, 64]), rng.uniform(250, 1500), rng.uniform(0.3, 2)
    x = dip_ns * (1 + min(5 / pulses, 0.5) * np.linspace(-1, 1, 60))
    if rng.random() < 0.25:
        x = np.linspace(0.1, rng.uniform(1.6, 4), 300) * dip_ns
    harmonics = sum(np.sinc(pulses * (x / dip_ns - k) / 2) ** 2 for k in (1, 3))
    return x, (1 - np.exp(-chi * harmonics - rng.uniform(0, 0.5) * x / dip_ns)) / 2, {}


def trace_file(kind, seed, folder):
    """With 20,000 to 200,000 photons a point and a contrast of 20 to 30%. Nothing in its name or
    its headings tells the kind. It gives the path and the true values."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    x, lost, truth = globals()[kind](rng, HYPERFINE_MHZ[rng.choice(["14N", "15N"])])
    counts = rng.poisson(
        np.exp(rng.uniform(np.log(2e4), np.log(2e5))) * (1 - rng.uniform(0.2, 0.3) * lost)
    )
    heading = "frequency_MHz,counts" if kind == "odmr" else "time_ns,counts"
    np.savetxt(
        path := folder / "trace.csv", np.c_[x, counts], "%.9g", ",", header=heading, comments=""
    )
    return path, truth
