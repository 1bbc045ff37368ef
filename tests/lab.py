"""A bench that shares no physics with MagLoc, for data that its fits have never seen.

NVs are diagonalised as matrices, pulses of finite length are played on a time grid, lines are
correlations in time, and every spin is summed on its own.
"""

import dataclasses
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy import constants, linalg
from scipy.spatial.transform import Rotation
from scipy.stats import qmc

import magloc_core as ml
from magloc_core.model.measurements import CoherenceTable, Settings, Sweep
from magloc_core.model.schema import replaced

GAMMA_E = constants.value("electron gyromag. ratio")
GAMMA_H = constants.value("proton gyromag. ratio")
DIPOLAR = constants.mu_0 / 4 / np.pi * constants.hbar * GAMMA_E * GAMMA_H * 1e27  # nm³ rad/s
TAU_NS_MT = 11743.3  # the protons' resonance, times the field
SPLITTING = 2 * np.pi * 2870e6
_RAISE = np.sqrt(2) * np.eye(3, k=1)
SPIN_1 = np.array([(_RAISE + _RAISE.T) / 2, (_RAISE - _RAISE.T) / 2j, np.diag([1, 0, -1])])
SIGNS = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])

FIELDS = [(0.4, -0.05, 1), (-0.55, 0.05, 1), (-0.15, 0.6, 1)]
PAIR = """format = 2
[[qubit]]
kind = "nv"
position_nm = [-3, 0, 0]
axis = [1, 1, 1]
t2_us = 400
[[qubit]]
kind = "nv"
position_nm = [3, 0, 0]
axis = [-1, -1, 1]
t2_us = 400
[source]
spins = 1000
line = "lorentzian"
[search]
min_nm = [-10, -10, 0]
max_nm = [10, 10, 12]
""" + "".join(f"[[field]]\ndirection = {list(b)}\nstrength_mT = 10\n" for b in FIELDS)


def real_pair(uncertain=None, more=""):
    """What MagLoc is told of the default `Lab`."""
    experiment = ml.parse_experiment(PAIR + more)
    for key, given in (uncertain or {}).items():
        experiment = experiment.with_uncertainty(key, given)
    return experiment


def normalised(vectors):
    return np.asarray(vectors, float) / np.linalg.norm(vectors, axis=-1, keepdims=True)


def tilted(direction, degrees, rng):
    direction, step = normalised(direction), np.radians(degrees) * rng.normal(size=3)
    return direction + step - direction * (step @ direction)


def nv_hamiltonian(axis, field_mT):
    along = np.tensordot(normalised(axis), SPIN_1, 1)
    return SPLITTING * along @ along + 1e-3 * GAMMA_E * np.tensordot(field_mT, SPIN_1, 1)


def nv_levels(axis, field_mT):
    """Energies in rad/s and states as columns, for the levels 0, −1 and +1. Below 102 mT."""
    energies, states = np.linalg.eigh(nv_hamiltonian(axis, field_mT))
    order = [0, 1, 2] if np.dot(axis, field_mT) > 0 else [0, 2, 1]
    return energies[order], states[:, order]


def nv_moment(axis, field_mT):
    states = nv_levels(axis, field_mT)[1]
    spins = np.einsum("al,iab,bl->li", states.conj(), SPIN_1, states).real
    return spins[0] - spins[1]


def dipole_field(offsets_nm, moment):
    distance = np.linalg.norm(offsets_nm, axis=-1, keepdims=True)
    return moment / distance**3 - 3 * (offsets_nm @ moment)[..., None] * offsets_nm / distance**5


@cache
def _played(pulses, tau_ns, shift_deg, pulse_ns, rate):
    """f(t) exp(iΩt) dt summed over each half spacing; f turns as a cosine during a pulse."""
    fine = 300
    time = (np.arange(2 * pulses * fine) + 0.5) / (2 * fine)
    phase = time - shift_deg / 180
    from_pulse = (phase % 1 - 0.5) * tau_ns
    f = -np.sin(np.pi * np.clip(from_pulse / pulse_ns, -0.5, 0.5)) * (1 - 2 * (np.floor(phase) % 2))
    signal = f * np.exp(1e-9j * rate * time * tau_ns) * 1e-9 * tau_ns / (2 * fine)
    return signal.reshape(-1, fine // 4).sum(axis=1).astype(np.complex64)


@dataclass
class Spins:
    """Protons that share a line."""

    places_nm: np.ndarray
    counts: np.ndarray | float = 1.0
    linewidth_kHz: float = 0.0
    line: str = "lorentzian"


def point(position_nm, spins=1000.0, linewidth_kHz=0.0, line="lorentzian"):
    return Spins(np.array([position_nm], float), spins, linewidth_kHz, line)


@dataclass
class Lab:
    sample: list
    qubits_nm: np.ndarray = ((-3, 0, 0), (3, 0, 0))
    axes: np.ndarray = ((1, 1, 1), (-1, -1, 1))
    directions: np.ndarray = tuple(FIELDS)
    strengths_mT: np.ndarray = (10.0, 10.0, 10.0)
    t2_us: np.ndarray = (400.0, 400.0)
    t2_growth: float = 0.0
    scales: np.ndarray = (1.0, 1.0, 1.0, 1.0)
    pulse_ns: float = 20.0
    _products: dict = field(default_factory=dict)

    def field_mT(self, index):
        return self.strengths_mT[index] * normalised(self.directions[index])

    def moments(self, index):
        return [nv_moment(axis, self.field_mT(index)) for axis in self.axes]

    def odmr_MHz(self, index):
        energies = np.array([nv_levels(axis, self.field_mT(index))[0] for axis in self.axes])
        return np.sort(energies[:, 1:] - energies[:, :1]) / (2e6 * np.pi)

    def pair_coupling_kHz(self, index):
        """From the nine levels of both NVs together."""
        gap = np.diff(self.qubits_nm, axis=0)[0]
        tensor = (
            np.array([dipole_field(gap, axis) for axis in np.eye(3)]) * DIPOLAR * GAMMA_E / GAMMA_H
        )
        own = [nv_hamiltonian(axis, self.field_mT(index)) for axis in self.axes]
        both = np.einsum("ij,iab,jcd->acbd", tensor, SPIN_1, SPIN_1).reshape(9, 9)
        energies, states = np.linalg.eigh(
            np.kron(own[0], np.eye(3)) + np.kron(np.eye(3), own[1]) + both
        )
        first, second = (nv_levels(axis, self.field_mT(index))[1][:, :2] for axis in self.axes)
        ours = energies[np.abs(np.kron(first, second).conj().T @ states).argmax(axis=1)]
        return abs(ours @ (1, -1, -1, 1)) / (2e3 * np.pi)

    def _correlations(self, number, index):
        """⟨ξ_p(t) ξ_q(0)⟩ = Re[this × exp(iΩt)], from spins that turn by the Bloch equation."""
        if (number, index) not in self._products:
            spins, b = self.sample[number], normalised(self.directions[index])
            g = np.array(
                [
                    dipole_field(spins.places_nm - np.array(place), moment)
                    for place, moment in zip(self.qubits_nm, self.moments(index), strict=True)
                ]
            )
            # A moment m becomes m⊥ cos Ωt + (b × m) sin Ωt, and each component's variance is ¼.
            turned = g - (g @ b)[..., None] * b - 1j * np.cross(b, g)
            counts = np.broadcast_to(spins.counts, g.shape[1])
            self._products[number, index] = (
                DIPOLAR**2 / 4 * np.einsum("pni,qni,n->pq", g, turned, counts)
            )
        return self._products[number, index]

    def chi(self, index, coherence, pulses, tau_ns, shift_deg):
        rate, total = -1e-3 * GAMMA_H * self.strengths_mT[index], 0.0
        played = (
            np.array(
                [_played(pulses, tau_ns, shift, self.pulse_ns, rate) for shift in (shift_deg, 0.0)]
            )
            * SIGNS[coherence][:, None]
        )
        size = played.shape[1]
        spectra = np.fft.fft(played, 2 * size)
        by_lag = np.fft.ifft(spectra[:, None] * spectra.conj())
        lags_s = np.abs(np.fft.fftfreq(2 * size) * 2e-9 * pulses * tau_ns)
        for number, spins in enumerate(self.sample):
            decays = 1e3 * np.pi * spins.linewidth_kHz * lags_s
            kept = np.exp(-decays if spins.line == "lorentzian" else -(decays**2) / np.log(16))
            total += np.sum(self._correlations(number, index) * (by_lag @ kept)).real / 2
        return total

    def baseline(self, coherence, pulses, tau_ns):
        decays = 1e-3 * pulses * tau_ns / (np.array(self.t2_us) * pulses**self.t2_growth)
        return self.scales[coherence] * np.exp(-np.abs(SIGNS[coherence]) @ decays)

    def coherences(self, settings):
        rows = zip(*(column.tolist() for column in settings.columns()[:5]), strict=True)
        return np.array(
            [
                self.baseline(code, pulses, tau_ns)
                * np.exp(-self.chi(field - 1, code, pulses, tau_ns, shift_deg))
                for field, code, pulses, tau_ns, shift_deg in rows
            ]
        )

    def protocol(self, is_tuned=False):
        """In each field six settings with χ near 1, or as T2 allows, and again with half the
        pulses. Unless `is_tuned`, τ is that of 10 mT."""
        rows = []
        for index in range(len(self.directions)):
            tau_ns = round(TAU_NS_MT / (self.strengths_mT[index] if is_tuned else 10), 2)
            for code, shift_deg in [(0, 0), (1, 0), (2, 0), (3, 0), (2, 90), (3, 90)]:
                pulses = 48
                for _ in range(2):
                    pulses /= np.sqrt(self.chi(index, code, pulses, tau_ns, shift_deg))
                    pulses = int(np.clip(16 * round(pulses / 16), 16, 320 if code < 2 else 160))
                rows += [(index + 1, code, n, tau_ns, shift_deg) for n in (pulses, pulses // 2)]
        return Settings.of(*np.transpose(rows))

    def measure(self, rng, noise=1.0, settings=None):
        """With `noise` times the default noise: 200,000 shots at three times projection noise."""
        settings = self.protocol() if settings is None else settings
        value = self.coherences(settings)
        error = noise * np.sqrt((np.where(settings.coherence < 2, 9, 81) - value**2) / 200_000)
        value = value + error * rng.standard_normal(len(value))
        return CoherenceTable(settings=settings, value=value, error=error)


def random_place(rng):
    return rng.uniform((-3, -3, 5), (3, 3, 7))


def holds(result, truth):
    """For each axis, whether the 95% interval holds the truth."""
    low, high = np.transpose(result.interval95_nm or [(np.nan,) * 2] * 3)
    return (low <= truth) & (truth <= high)


UNSURE_LINE = {"qubit.1.t2_us": 60, "qubit.2.t2_us": 60, "source.linewidth_kHz": [0, 3]}


def unsure_line_trial(rng):
    """The truth, and data whose T2 and linewidth are drawn from UNSURE_LINE."""
    truth = random_place(rng)
    lab = Lab([point(truth, linewidth_kHz=rng.uniform(0, 3))], t2_us=rng.normal(400, 60, 2))
    return truth, lab.measure(rng)


UNSURE_SETUP = UNSURE_LINE | {
    "qubit.2.position_nm": 0.1,
    "source.spins": 50,
    "readout.normalisation_ghz": 0.02,
    "readout.normalisation_singlet": 0.02,
    **{f"field.{number}.direction": 2 for number in (1, 2, 3)},
}


def unsure_setup_trial(rng):
    """The same for UNSURE_SETUP, which makes 18 free parameters."""
    truth = random_place(rng)
    lab = Lab(
        [point(truth, rng.normal(1000, 50), rng.uniform(0, 3))],
        qubits_nm=[(-3, 0, 0), rng.normal((3, 0, 0), 0.1)],
        directions=[tilted(b, 2, rng) for b in FIELDS],
        t2_us=rng.normal(400, 60, 2),
        scales=[1, 1, *rng.normal(1, 0.02, 2)],
    )
    return truth, lab.measure(rng)


def lumpy_molecule(rng, protons=629):
    """Three or four overlapping lobes, turned at random, about as large and as uneven as
    ubiquitin. Its centre is at the origin."""
    lobes = rng.normal(0, 0.42, (rng.integers(3, 5), 3)) * (1.3, 0.9, 0.6)
    radii = rng.uniform(0.85, 1.2, len(lobes))
    points = rng.uniform(-3, 3, (100 * protons, 3))
    inside = (np.linalg.norm(points[:, None] - lobes, axis=2) < radii).any(axis=1)
    atoms = points[inside][:protons]
    atoms = (atoms - atoms.mean(axis=0)) * np.cbrt(protons / 58 / (216 * inside.mean()))
    return Rotation.random(rng=rng).apply(atoms)


def ellipsoid(rng, radius_nm, spread=0.2, points=4096):
    """Evenly filled, with its shape drawn from the prior."""
    noise = spread * rng.normal(size=(3, 3))
    strain = (noise + noise.T) / 2
    stretch = linalg.expm(strain - np.trace(strain) / 3 * np.eye(3))
    depth, height, turn = qmc.Sobol(3, rng=rng).random(points // 2).T
    across = np.sqrt(1 - height**2) * np.exp(2j * np.pi * turn)
    half = np.cbrt(depth)[:, None] * np.column_stack([across.real, across.imag, height])
    return radius_nm * np.vstack([half, -half]) @ stretch


@cache
def _slab_points(z_nm, thickness_nm):
    """Gauss–Legendre nodes in a slab or a half space, and the volume that each stands for."""
    x, w = np.polynomial.legendre.leggauss(60)
    across, widths = 7 * np.tan(np.pi / 2 * x), 7 * np.pi / 2 * w / np.cos(np.pi / 2 * x) ** 2
    x, w = np.polynomial.legendre.leggauss(4 if thickness_nm else 16)
    if thickness_nm:
        up, steps = thickness_nm * (x + 1) / 2, thickness_nm * w / 2
    else:
        up, steps = 4 * (1 + x) / (1 - x), 8 * w / (1 - x) ** 2
    places = np.stack(np.meshgrid(across, across, z_nm + up, indexing="ij"), axis=-1)
    return places.reshape(-1, 3), np.einsum("i,j,k->ijk", widths, widths, steps).ravel()


def slab(z_nm, density, thickness_nm=None, linewidth_kHz=30.0):
    places, volumes = _slab_points(z_nm, thickness_nm)
    return Spins(places, density * volumes, linewidth_kHz)


LAYER = """[surface]
z_nm = 3
thickness_nm = 1
line = "lorentzian"
linewidth_kHz = 30
"""


def molecule_model(with_layer=False):
    """629 protons of unknown radius, if asked above a layer of unknown density."""
    ranges = {"source.radius_nm": [0.5, 3]} | (
        {"surface.density_per_nm3": [0, 10]} if with_layer else {}
    )
    return replaced(real_pair(ranges, LAYER * with_layer), ("source", "spins"), 629)


def molecule_trial(rng, with_layer=False, from_prior=False, noise=1.0):
    truth = random_place(rng)
    atoms = ellipsoid(rng, rng.uniform(0.5, 3)) if from_prior else lumpy_molecule(rng)
    sample = [Spins(truth + atoms, 629 / len(atoms))]
    sample += [slab(3, rng.uniform(0, 10), 1)] if with_layer else []
    return truth, Lab(sample).measure(rng, noise)


def two_sources_trial(rng):
    """3 nm or more apart, at a third of the default noise."""
    while np.linalg.norm((first := random_place(rng)) - (second := random_place(rng))) < 3:
        pass
    return np.array([first, second]), Lab([point(first), point(second)]).measure(rng, 1 / 3)


def pair_miss_nm(result, truths):
    """For each of two sources, with the labels that suit best."""
    found = np.array([source.position_nm for source in result.candidates[0].sources])
    return min((np.linalg.norm(each - truths, axis=1) for each in (found, found[::-1])), key=sum)


def unstated_trial(rng, kind):
    """Data at a third of the default noise, from a sample with one thing more than a point of
    1,000 protons."""
    if kind == "several_sources":
        return two_sources_trial(rng)[1]
    place = random_place(rng)
    sample, t2_us = [point(place)], (400, 400)
    if kind == "has_size":
        sample = [Spins(place + lumpy_molecule(rng, 1000))]
    elif kind == "surface_layer":
        sample.append(slab(rng.choice([3, 4]), rng.uniform(1, 10), 1, rng.uniform(10, 50)))
    elif kind == "free_t2":
        t2_us = 400 * rng.choice([0.7, 1.4], 2)
    elif kind == "free_linewidth":
        sample = [point(place, linewidth_kHz=rng.uniform(1, 3))]
    return Lab(sample, t2_us=t2_us).measure(rng, 1 / 3)


OIL = """[surface]
z_nm = 5
line = "lorentzian"
linewidth_kHz = 30
"""


def calibration_trial(rng, fields=3):
    """A pair 5–8 nm apart and 4.5–6 nm deep, in fields known to 2°. Gives the lab, what MagLoc is
    told, and the oil's coherences at half the default noise."""
    depths, apart, heading = rng.uniform(4.5, 6, 2), rng.uniform(5, 8), rng.uniform(0, 2 * np.pi)
    sideways = np.sqrt(apart**2 - np.ptp(depths) ** 2)
    second = (sideways * np.cos(heading), sideways * np.sin(heading), depths[0] - depths[1])
    lab = Lab(
        [slab(depths[0], 60)],
        qubits_nm=[(0, 0, 0), second],
        directions=[tilted(b, 2, rng) for b in FIELDS[:fields]],
    )
    told = real_pair(more=OIL)
    measured = tuple(
        dataclasses.replace(
            field,
            odmr_MHz=rng.normal(lab.odmr_MHz(index), 0.1),
            pair_coupling_kHz=rng.normal(lab.pair_coupling_kHz(index), 1),
            direction_err_deg=2,
        )
        for index, field in enumerate(told.fields[:fields])
    )
    told = replaced(
        dataclasses.replace(told, fields=measured), ("qubits", 0, "position_nm"), (0, 0, 0)
    )
    told = told.with_uncertainty("qubit.2.position_nm", [[-12, -12, -3], [12, 12, 2]])
    return lab, told.with_uncertainty("surface.z_nm", [3, 10]), lab.measure(rng, 0.5)


def source_above(lab, rng):
    """The oil is cleaned off, and a point source comes 5–7 nm above the pair's middle."""
    truth = random_place(rng) + np.mean(lab.qubits_nm, axis=0) * (1, 1, 0)
    truth[2] = max(truth[2], lab.sample[0].places_nm[:, 2].min() + 0.2)
    return truth, Lab([point(truth)], lab.qubits_nm, directions=lab.directions).measure(rng)


def pham_sweep(depth_nm, pulses, rng, field_mT=20.0, t2_star_us=10.0, noise=0.01, density=60):
    """The contrast of Pham et al., PRB 93, 045425, with its filter for a dephasing nucleus."""
    rate = 1e-3 * GAMMA_H * field_mT
    tau_s = np.pi / rate * np.linspace(0.85, 1.15, 81)
    strength2 = (DIPOLAR / GAMMA_E) ** 2 * density * 5 * np.pi / (96 * depth_nm**3)
    t2, total, detuning = 1e-6 * t2_star_us, pulses * tau_s, rate - np.pi / tau_s
    x, turn = t2 * detuning, total * detuning
    ringing = np.exp(-total / t2) * ((1 - x**2) * np.cos(turn) - 2 * x * np.sin(turn))
    kernel = 2 * t2**2 / (1 + x**2) ** 2 * (ringing + total / t2 * (1 + x**2) + x**2 - 1)
    value = np.exp(-2 / np.pi**2 * GAMMA_E**2 * strength2 * kernel)
    value = value + noise * rng.standard_normal(len(value))
    error = np.full(len(value), noise)
    return Sweep(tau_ns=1e9 * tau_s, value=value, error=error, pulses=pulses), 1e9 * strength2**0.5
