"""A bench that shares no physics with MagLoc, for data that its fits have never seen.

NVs are diagonalised as matrices, pulses of finite length are played on a time grid, lines are
correlations in time, and every spin is summed on its own.
"""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy import constants

import magloc_core as ml
from magloc_core.model.measurements import CoherenceTable, Settings

GAMMA_E = constants.value("electron gyromag. ratio")
GAMMA_H = constants.value("proton gyromag. ratio")
DIPOLAR = constants.mu_0 / 4 / np.pi * constants.hbar * GAMMA_E * GAMMA_H * 1e27  # nm³ rad/s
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

    def protocol(self, tau_ns=1174.33):
        """In each field six settings with χ near 1, or as T2 allows, and again with half the
        pulses."""
        rows = []
        for index in range(len(self.directions)):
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
