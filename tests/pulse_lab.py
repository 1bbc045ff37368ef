"""A bench that plays programs, and shares no code with MagLoc's player.

It follows both NVs in the Schrödinger picture, with pulses split into short steps. Every level
hears the source through its own ⟨S⟩, in three directions. T2 is white noise throughout a branch.
`lab_frame_bright` goes further, and makes no rotating wave.
"""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from lab import DIPOLAR, GAMMA_E, GAMMA_H, PAIR, SPIN_1, dipole_field, normalised
from scipy import linalg

import magloc_core as ml

MHZ_PER_MT = GAMMA_E / 2e9 / np.pi
PAIR_MHZ_NM3 = DIPOLAR * GAMMA_E / GAMMA_H / 2e6 / np.pi
HALF = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
#: Its spin, then A∥, A⊥ and Q in MHz, and γ in MHz/mT.
NUCLEI = {
    "14N": (SPIN_1, -2.165, -2.635, -4.946, 3.077e-3),
    "15N": (HALF, 3.033, 3.68, 0, -4.316e-3),
    None: (np.zeros((3, 1, 1)), 0, 0, 0, 0),
}


def bench_pair(nitrogen, more=""):
    """What MagLoc is told of the default `PulseLab`, with a guess of the source."""
    text = PAIR.replace('kind = "nv"', f'kind = "nv"\nnitrogen = "{nitrogen}"')
    text = text.replace("spins = 1000", "spins = 1000\nradius_nm = 0\nposition_nm = [1.5, -1, 6]")
    return ml.parse_experiment(
        text + "[readout]\npulse_length_ns = 40\nphotons_per_shot = 0.03\ncontrast = 0.25\n"
        "overhead_us = 3\n[plan]\nfield_range_mT = [5, 12]\nmax_tilt_deg = 60\n" + more
    )


def hamiltonian_MHz(axis, field_mT, nitrogen):
    """H, and the electron's spin."""
    nucleus, along, across, quadrupole, gamma = NUCLEI[nitrogen]
    spin = np.array([np.kron(each, np.eye(len(nucleus[0]))) for each in SPIN_1])
    nuclear = np.array([np.kron(np.eye(3), each) for each in nucleus])
    n = normalised(axis)
    tensor = across * np.eye(3) + (along - across) * np.outer(n, n)
    h = 2870 * np.linalg.matrix_power(np.tensordot(n, spin, 1), 2)
    h = h + np.einsum("ij,iab,jbc->ac", tensor, spin, nuclear)
    h = h + quadrupole * np.linalg.matrix_power(np.tensordot(n, nuclear, 1), 2)
    return h + np.tensordot(field_mT, MHZ_PER_MT * spin - gamma * nuclear, 1), spin


class Centre:
    """In its eigenstates: those of level 0, of −1 and of +1."""

    def __init__(self, axis, field_mT, nitrogen, antenna, line_error_MHz=0.0):
        h, spin = hamiltonian_MHz(axis, np.asarray(field_mT), nitrogen)
        energies, states = np.linalg.eigh(h)
        self.n = n = len(h) // 3
        if np.dot(axis, field_mT) < 0:
            order = np.r_[:n, 2 * n : 3 * n, n : 2 * n]
            energies, states = energies[order], states[:, order]
        self.is_upper = np.arange(3 * n) >= n
        self.energies_MHz = energies - energies[0] + line_error_MHz * self.is_upper
        self.spin = spin = states.conj().T @ spin @ states
        self.spins = np.einsum("iaa->ai", spin).real
        self.antenna = np.tensordot(normalised(antenna), spin, 1)
        self.element = np.sqrt(np.sum(np.abs(self.antenna[:n, n : 2 * n]) ** 2) / n)


def heights(shape, count):
    middles = (np.arange(count) + 0.5) / count
    return 2 * np.sin(np.pi * middles) ** 2 if shape == "hann" else np.ones(count)


@dataclass
class PulseLab:
    nitrogen: str | None
    sources_nm: tuple = ()
    spins: float = 1000.0
    qubits_nm: tuple = ((-3, 0, 0), (3, 0, 0))
    axes: tuple = ((1, 1, 1), (-1, -1, 1))
    antenna: tuple = (1, -1, 0)
    t2_us: tuple = (400.0, 400.0)
    photons: float = 0.03
    contrast: float = 0.25
    drive_err: float = 0.01
    line_err_MHz: float = 0.05

    def filled(self, content, rng, experiment=None):
        """With counts. The drives and lines are off by new amounts in each field.

        An experiment lends the contrast that each of its fields leaves, so that the noise is the
        one that its plan expects.
        """
        from magloc_core.physics.conditions import field_conditions

        content, in_field = copy.deepcopy(content), {}
        for program in content["programs"]:
            if (key := tuple(program["field_mT"])) not in in_field:
                drives, lines = rng.normal(size=(2, 2)) * [[self.drive_err], [self.line_err_MHz]]
                in_field[key] = InField(self, key, drives, lines)
            kept = np.ones(2)
            if experiment is not None:
                kept = field_conditions(experiment).contrast[program["field"] - 1]
            for branch, bright in zip(
                program["branches"], in_field[key].bright(program), strict=True
            ):
                light = self.photons * np.sum(1 - self.contrast * kept * (1 - bright))
                branch["counts"] = int(rng.poisson(branch["shots"] * light))
        return content


class InField:
    def __init__(self, lab, field_mT, drive_errors=(0, 0), line_errors_MHz=(0, 0)):
        self.lab, self.field_mT, self.drive_errors = lab, np.array(field_mT), drive_errors
        self.centres = [
            Centre(axis, field_mT, lab.nitrogen, lab.antenna, error)
            for axis, error in zip(lab.axes, line_errors_MHz, strict=True)
        ]
        first, second = self.centres
        gap_nm = np.diff(lab.qubits_nm, axis=0)[0].astype(float)
        tensor = np.array([dipole_field(gap_nm, each) for each in np.eye(3)])
        self.coupling_MHz = PAIR_MHZ_NM3 * first.spins @ tensor @ second.spins.T
        self.rate = -1e-9 * GAMMA_H * np.linalg.norm(field_mT)  # rad/µs
        self._pulses = {}

    @cached_property
    def moments(self):
        """For each node, each source's moment across the field (complex) and along it; and the
        nodes' weights."""
        count = len(self.lab.sources_nm)
        if not count:
            return np.zeros((1, 0)), np.zeros((1, 0)), np.ones(1)
        x, w = np.polynomial.hermite_e.hermegauss(8 if count == 1 else 5)
        index = np.indices([len(x)] * (2 * count)).reshape(2 * count, -1).T
        weights = np.prod(w[index] / w.sum(), axis=1)
        index, weights = index[weights > 4e-5 / count], weights[weights > 4e-5 / count]
        along = (-1.0) ** index.sum(axis=1)[:, None] * np.ones(count)
        return x[index[:, ::2]] + 1j * x[index[:, 1::2]], along, weights / weights.sum()

    def source_phases(self, qubit, times_us, moments=None):
        """Each state's phase from the sources by each time, shape (times, nodes, states)."""
        across, along, weights = moments or self.moments
        b = normalised(self.field_mT)
        e1 = normalised(np.cross(b, [0.3, -0.8, 0.1]))
        turning = (np.exp(1j * self.rate * times_us) - 1) / (1j * self.rate)
        kappa = 1e-6 * DIPOLAR * np.sqrt(self.lab.spins / 4)
        phases = np.zeros((len(times_us), len(weights), len(self.centres[qubit].spins)))
        for k, place_nm in enumerate(self.lab.sources_nm):
            offset_nm = np.subtract(place_nm, self.lab.qubits_nm[qubit], dtype=float)
            g = kappa * np.array([dipole_field(offset_nm, s) for s in self.centres[qubit].spins])
            turned = np.outer(turning, across[:, k])[..., None]
            phases += turned.real * (g @ e1) + turned.imag * (g @ np.cross(b, e1))
            phases += np.outer(times_us, along[:, k])[..., None] * (g @ b)
        return phases

    def pulse(self, nv, qubit, frequency_MHz, length_ns, angle_deg, shape):
        """From its start to its end, in the frame of its tone."""
        key = (nv, qubit, frequency_MHz, length_ns, angle_deg, shape)
        if key not in self._pulses:
            centre, count = self.centres[nv], int(12 * length_ns)
            turn = np.radians(angle_deg) * (1 + self.drive_errors[qubit]) / count
            joins = centre.antenna * (centre.is_upper[:, None] != centre.is_upper)
            sizes, modes = np.linalg.eigh(joins * turn / (2 * self.centres[qubit].element))
            detunings_MHz = centre.energies_MHz - frequency_MHz * centre.is_upper
            half = np.exp(-1e-3j * np.pi * detunings_MHz * length_ns / count)
            steps = (
                modes * np.exp(-1j * np.outer(heights(shape, count), sizes))[:, None]
            ) @ modes.conj().T
            whole = np.eye(len(half))
            for step in half[:, None] * steps * half:
                whole = step @ whole
            self._pulses[key] = whole
        return self._pulses[key]

    def at_centres(self, nv, program, pulses):
        """Each pulse as a matrix that acts at its centre, shape (pulses, states, states)."""
        centre, tones = self.centres[nv], np.array(program["frequency_MHz"])
        qubits, starts_ns, lengths_ns, angles_deg, phases_deg = pulses.T
        qubits = qubits.astype(int) - 1
        inner = [
            self.pulse(nv, qubit, tones[qubit], length_ns, angle_deg, program["shape"])
            for qubit, length_ns, angle_deg in zip(qubits, lengths_ns, angles_deg, strict=True)
        ]
        ends = 2e-3 * np.pi * tones[qubits] * [starts_ns, starts_ns + lengths_ns]
        first, last = (ends + np.radians(phases_deg))[..., None] * centre.is_upper
        back = 1e-3 * np.pi * np.outer(lengths_ns, centre.energies_MHz)
        before, after = np.exp(1j * (back + first)), np.exp(1j * (back - last))
        return (after[..., None] * inner * before[:, None]).astype(np.complex64)

    def bright(self, program):
        """Both NVs' chance of level 0, for each branch."""
        starts, found = {}, []
        for branch in program["branches"]:
            pulses = np.reshape(branch["pulses"], (-1, 5)).astype(float)
            # Branches of a phase cycle begin alike, so the state before the last gate is kept.
            halves = np.flatnonzero(pulses[:, 3] != 180)
            split = halves[len(halves) // 2] if len(halves) else 0
            if (key := pulses[:split].tobytes()) not in starts:
                starts[key] = self._advanced(self._start(), program, pulses[:split], 0.0)
            state, _ = self._advanced(starts[key][0], program, pulses[split:], starts[key][1])
            chances = np.tensordot(self.moments[2], np.abs(state) ** 2, 1).sum(axis=1)
            first, second = (centre.n for centre in self.centres)
            found.append([chances[:first].sum(), chances[:, :second].sum()] / chances.sum())
        return np.array(found) + self._dephasing(program, np.array(found))

    def _start(self):
        first, second = (centre.n for centre in self.centres)
        state = np.zeros(
            (len(self.moments[2]), 3 * first, first * second, 3 * second), np.complex64
        )
        for column in range(first * second):
            state[:, column // second, column, column % second] = 1
        return state

    def _advanced(self, state, program, pulses, now_us):
        if not len(pulses):
            return state, now_us
        middles_us = 1e-3 * (pulses[:, 1] + pulses[:, 2] / 2)
        times_us = np.append(now_us, middles_us)
        matrices = []
        for nv, centre in enumerate(self.centres):
            waits = np.diff(self.source_phases(nv, times_us), axis=0)
            waits += 2 * np.pi * np.outer(np.diff(times_us), centre.energies_MHz)[:, None]
            turned = np.exp(-1j * waits).astype(np.complex64)[:, :, None]
            matrices.append(self.at_centres(nv, program, pulses)[:, None] * turned)
        couplings = np.exp(-2j * np.pi * np.diff(times_us)[:, None, None] * self.coupling_MHz)
        shape = state.shape
        for left, right, coupling in zip(*matrices, couplings.astype(np.complex64), strict=True):
            state = left @ (state * coupling[:, None]).reshape(shape[0], shape[1], -1)
            state = (state.reshape(shape[0], -1, shape[3]) @ right.swapaxes(1, 2)).reshape(shape)
        return state, times_us[-1]

    def _dephasing(self, program, bright):
        """The change that T2 makes: what it takes from two perfect qubits under these pulses."""
        weights = np.array([branch.get("weight", 0) for branch in program["branches"]])
        if not weights.any():
            return 0 * bright
        first = [program["branches"][k] for k in (weights.argmax(), weights.argmin())]
        with_t2, without = (
            self.of_two_qubits(program, first[0], t2_us).sum()
            - self.of_two_qubits(program, first[1], t2_us).sum()
            for t2_us in (self.lab.t2_us, (np.inf, np.inf))
        )
        return (
            (weights != 0)[:, None]
            * (bright - bright[weights != 0].mean(axis=0))
            * (with_t2 / without - 1)
        )

    def of_two_qubits(self, program, branch, t2_us):
        """Each one's chance of level 0, if they were perfect but for white noise."""
        levels = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
        corners = self.coupling_MHz[np.ix_(*[[0, centre.n] for centre in self.centres])]
        energies = 2 * np.pi * corners.ravel()
        rates = (levels[:, None] != levels) @ (1 / np.array(t2_us)) + 1j * (
            energies[:, None] - energies
        )
        density, now_us = np.diag([1.0 + 0j, 0, 0, 0]), 0.0
        is_shared = np.ptp(program["frequency_MHz"]) < 1
        for qubit, start_ns, length_ns, angle_deg, phase_deg in branch["pulses"]:
            time_us, (angle, phase) = (
                1e-3 * (start_ns + length_ns / 2),
                np.radians([angle_deg / 2, phase_deg]),
            )
            off = -1j * np.sin(angle) * np.exp(1j * phase)
            turn = np.array([[np.cos(angle), off], [-off.conjugate(), np.cos(angle)]])
            a, b = (turn if is_shared or qubit == q else np.eye(2) for q in (1, 2))
            whole = (a[:, None, :, None] * b[None, :, None, :]).reshape(4, 4)
            density = whole @ (density * np.exp(-rates * (time_us - now_us))) @ whole.conj().T
            now_us = time_us
        return np.diag(density).real @ (levels == 0)


def lab_frame_bright(lab, program, branch, drive_errors=(0, 0), line_errors_MHz=(0, 0)):
    """Both NVs together with no source, with the carrier itself and the whole dipolar coupling."""
    centres = [
        Centre(axis, program["field_mT"], lab.nitrogen, lab.antenna, error)
        for axis, error in zip(lab.axes, line_errors_MHz, strict=True)
    ]
    spins = [centre.spin for centre in centres]
    one, n = np.eye(len(spins[0][0])), centres[0].n
    gap_nm = np.diff(lab.qubits_nm, axis=0)[0].astype(float)
    tensor = PAIR_MHZ_NM3 * np.array([dipole_field(gap_nm, each) for each in np.eye(3)])
    h = np.diag(np.add.outer(*(centre.energies_MHz for centre in centres)).ravel()) + sum(
        tensor[i, j] * np.kron(spins[0][i], spins[1][j]) for i in range(3) for j in range(3)
    )
    sizes, modes = np.linalg.eigh(
        np.kron(centres[0].antenna, one) + np.kron(one, centres[1].antenna)
    )
    energies, eigenstates = np.linalg.eigh(h)
    is_zero = np.arange(3 * n) < n
    state, now_ns = np.eye(len(h), dtype=complex)[:, np.kron(is_zero, is_zero)], 0.0
    for qubit, start_ns, length_ns, angle_deg, phase_deg in branch["pulses"]:
        count = int(40 * length_ns)
        step_ns = length_ns / count
        free = np.exp(-2e-3j * np.pi * energies * (start_ns + step_ns / 2 - now_ns))
        state = modes.conj().T @ (eigenstates * free) @ eigenstates.conj().T @ state
        times_ns = start_ns + step_ns * (np.arange(count) + 0.5)
        carrier = np.cos(
            2e-3 * np.pi * program["frequency_MHz"][qubit - 1] * times_ns + np.radians(phase_deg)
        )
        area = np.radians(angle_deg) * (1 + drive_errors[qubit - 1]) / centres[qubit - 1].element
        between = modes.conj().T @ linalg.expm(-2e-3j * np.pi * h * step_ns) @ modes
        for turn in area / count * heights(program["shape"], count) * carrier:
            state = between @ (np.exp(-1j * turn * sizes)[:, None] * state)
        state, now_ns = modes @ state, start_ns + length_ns + step_ns / 2
    chances = np.mean(np.abs(state) ** 2, axis=1).reshape(3 * n, 3 * n)
    return np.array([chances[:n].sum(), chances[:, :n].sum()])
