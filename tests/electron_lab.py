"""`real_lab`'s bench with electron spins above it. It shares no code with MagLoc.

The NVs are a density matrix for each state of the nearest electrons. Every level feels those
through its own ⟨S⟩, and the radio acts on the NVs with no rotating wave. Further electrons are
followed with perfect NV pulses. The radio has one voltage, like the NVs' tones.
"""

import itertools

import numpy as np
from lab import dipole_field, normalised
from pulse_lab import PAIR_MHZ_NM3, heights
from real_lab import FIRST_FIELD_MT, RealLab, RealPair
from scipy import linalg

import magloc_core as ml

QUBITS_NM, T2_US, DEPTH_NM = ((-4.5, 0, 0), (4.5, 0, 0)), (100.0, 70.0), 8.0
BOHR_MHZ_PER_MT = 13.99624493
_RADIO_STEP_NS = 0.1
_NEAR_ELECTRONS = 2
TOLD = """
format = 2
[[qubit]]
kind = "nv"
nitrogen = "{nitrogen}"
position_nm = [-4.5, 0, 0]
axis = [1, 1, 1]
t2_us = {t2_us[0]}
[[qubit]]
kind = "nv"
nitrogen = "{nitrogen}"
position_nm = [4.5, 0, 0]
axis = [-1, -1, 1]
t2_us = {t2_us[1]}
[[field]]
direction = [0.4, -0.05, 1]
strength_mT = 8
[[field]]
direction = [-0.5, 0.05, 1]
strength_mT = 8
[[field]]
direction = [-0.1, 0.6, 1]
strength_mT = 8
[source]
species = "electron"
spins = 1
position_nm = [0, 0, 9]
[search]
min_nm = [-12, -12, 7]
max_nm = [12, 12, 13]
[readout]
pulse_length_ns = 40
photons_per_shot = 0.03
contrast = 0.25
overhead_us = 3
[control]
magnet_err_deg = 1
magnet_err = 0.01
[plan]
field_range_mT = [5, 12]
max_tilt_deg = 60
target_nm = 0.1
hours = 10
[uncertain]
"qubit.1.position_nm" = 0
"qubit.2.position_nm" = 0
"""


def told_of_electron(nitrogen, t2_us=T2_US):
    """The source's position is only a guess, above the middle of the pair."""
    return ml.parse_experiment(TOLD.format(nitrogen=nitrogen, t2_us=list(map(float, t2_us))))


def label_nm(rng):
    return rng.uniform((-4, -4, DEPTH_NM), (4, 4, DEPTH_NM + 2))


def dark_spins_nm(rng, per_nm2, reach_nm=35):
    count = rng.poisson(per_nm2 * (2 * reach_nm) ** 2)
    return np.column_stack([rng.uniform(-reach_nm, reach_nm, (count, 2)), [DEPTH_NM] * count])


def in_order(matrices):
    while len(matrices) > 1:
        even = len(matrices) // 2 * 2
        matrices = np.concatenate([matrices[1:even:2] @ matrices[:even:2], matrices[even:]])
    return matrices[0]


class PairWithElectrons(RealPair):
    def with_electrons(self, lab, radio_gain):
        self.electron_lab, b = lab, normalised(self.field_mT)
        places_nm = np.reshape(lab.electrons_nm, (-1, 3))
        #: For each NV: (electrons, states), the energy of that state with that electron up, twice.
        self.shifts_MHz = [
            PAIR_MHZ_NM3
            * np.reshape(
                [centre.spins @ dipole_field(p - place, b) for p in places_nm], (-1, 3 * centre.n)
            )
            for centre, place in zip(self.centres, self.lab.qubits_nm, strict=True)
        ]
        order = np.argsort(-sum(np.abs(each).max(axis=1, initial=0) for each in self.shifts_MHz))
        self.shifts_MHz = [each[order] for each in self.shifts_MHz]
        self.line_MHz = lab.g_factor * BOHR_MHZ_PER_MT * np.linalg.norm(self.field_mT)
        self.across = np.linalg.norm(np.cross(b, normalised(self.lab.antenna)))
        self.radio_gain, self._radio = radio_gain, {}
        return self

    def level_zero(self, program, faults, decays):
        if len(program["frequency_MHz"]) == 2:  # short waits, in which no electron is felt
            return super().level_zero(program, faults, decays)
        branches = [
            np.reshape(each["pulses"], (-1, 5)).astype(float) for each in program["branches"]
        ]
        starts = [
            np.repeat([p, (1 - p) / 2, (1 - p) / 2], c.n) / c.n
            for p, c in zip(faults.polarised, self.centres, strict=True)
        ]
        found = np.tile(np.array(faults.polarised, float), (len(branches), 1))
        groups = {}
        for index, pulses in enumerate(branches):
            groups.setdefault(pulses[:, :4].tobytes(), []).append(index)
        for group in (each for each in groups.values() if len(branches[each[0]])):
            cycle = np.array([branches[k] for k in group])
            own = np.hstack([self._evolved(program, cycle, (nv,), starts) for nv in (0, 1)])
            if {1, 2} <= set(cycle[0, :, 0]):
                partner = np.array(faults.negative[::-1])
                own += partner * (self._evolved(program, cycle, (0, 1), starts) - own)
            middle = own.mean(axis=0)
            found[group] = middle + (own - middle) * self._far_electrons(program, cycle)
        return found

    def _flip_chances(self, program, pulses):
        """By the index of each run of touching radio pulses' middle one, with its time in µs."""
        found, detuning_MHz = {}, self.line_MHz - program["frequency_MHz"][2]
        for is_radio, run in itertools.groupby(range(len(pulses)), lambda k: pulses[k, 0] == 3):
            if is_radio:
                run, steps = list(run), []
                for _, _, length_ns, angle_deg, _ in pulses[run]:
                    turns = (
                        self.radio_gain * np.radians(angle_deg) * heights(program["shape"], 40) / 40
                    )
                    free = 2e-3 * np.pi * detuning_MHz * length_ns / 40
                    sizes = np.hypot(turns, free)[:, None, None] + 1e-30
                    axes = np.array([[[free, turn], [turn, -free]] for turn in turns]) / sizes
                    steps.append(np.cos(sizes / 2) * np.eye(2) - 1j * np.sin(sizes / 2) * axes)
                chance = abs(in_order(np.concatenate(steps))[0, 1]) ** 2
                found[run[len(run) // 2]] = self.electron_lab.flip_share * chance
        return found

    def _radio_on(self, nv, program, pulse):
        """In the NV's eigenstates, as a matrix that acts at the pulse's centre."""
        frequency_MHz, centre = program["frequency_MHz"][2], self.centres[nv]
        if (key := (nv, frequency_MHz, *pulse)) not in self._radio:
            _, start_ns, length_ns, angle_deg, phase_deg = pulse
            count = round(length_ns / _RADIO_STEP_NS)
            times_us = 1e-3 * (start_ns + length_ns * (np.arange(count) + 0.5) / count)
            area = 2 * self.radio_gain * np.radians(angle_deg) / self.across
            kicks = area / count * heights(program["shape"], count)
            kicks *= np.cos(2 * np.pi * frequency_MHz * times_us + np.radians(phase_deg))
            sizes, modes = np.linalg.eigh(centre.antenna)
            half = np.exp(-1e-3j * np.pi * centre.energies_MHz * length_ns / count)
            steps = (half[:, None] * modes * np.exp(-1j * np.outer(kicks, sizes))[:, None]) @ (
                modes.conj().T * half
            )
            back = np.exp(1e-3j * np.pi * centre.energies_MHz * length_ns)
            self._radio[key] = back[:, None] * in_order(steps) * back
        return self._radio[key]

    def _matrices(self, nv, program, cycle):
        """(pulses, branches, states, states)."""
        is_radio, size = cycle[0, :, 0] == 3, 3 * self.centres[nv].n
        matrices = np.empty((len(is_radio), len(cycle), size, size), np.complex64)
        for branch, pulses in enumerate(cycle):
            matrices[~is_radio, branch] = self.at_centres(nv, program, pulses[~is_radio])
        for index in np.flatnonzero(is_radio):
            matrices[index] = self._radio_on(nv, program, cycle[0, index])
        return matrices

    def _evolved(self, program, cycle, nvs, starts):
        """The chance of level 0 of these NVs, (branches, nvs), by ρ (branches, electron states,
        states, states). A wait is split in pieces, with the electrons' relaxation between them."""

        def summed(parts):  # over the NVs' states, along the last axis
            return (
                parts[0]
                if len(nvs) == 1
                else (parts[0][..., None] + parts[1][..., None, :]).reshape(
                    *parts[0].shape[:-1], -1
                )
            )

        near = min(len(self.shifts_MHz[0]), _NEAR_ELECTRONS)
        spins = np.reshape(list(itertools.product((0.5, -0.5), repeat=near)), (2**near, near))
        energies = summed(
            [self.centres[nv].energies_MHz + spins @ self.shifts_MHz[nv][:near] for nv in nvs]
        )
        energies = energies + (self.coupling_MHz.ravel() if len(nvs) == 2 else 0)
        gaps_MHz = energies[:, :, None] - energies[:, None]
        uppers = [summed([self.centres[k].is_upper * float(k == nv) for k in nvs]) for nv in nvs]
        fading = sum(
            (u[:, None] != u) / self.lab.t2_us[nv] for u, nv in zip(uppers, nvs, strict=True)
        )
        differ = np.sum(spins[:, None] != spins, axis=2)

        def mixed(rho, chance):
            mixing = (chance**differ * (1 - chance) ** (near - differ)).astype(np.float32)
            return (mixing @ rho.reshape(len(rho), len(spins), -1)).reshape(rho.shape)

        first = np.exp(summed([np.log(starts[nv] + 1e-30) for nv in nvs]))
        rho = np.tile(
            np.diag(first / len(spins)).astype(np.complex64), (len(cycle), len(spins), 1, 1)
        )
        matrices = [self._matrices(nv, program, cycle) for nv in nvs]
        times_us, flips = (
            1e-3 * (cycle[0, :, 1] + cycle[0, :, 2] / 2),
            self._flip_chances(program, cycle[0]),
        )
        for index, wait_us in enumerate(np.diff(times_us, prepend=0)):
            pieces = int(wait_us / 1.5) + 1
            half = np.exp(-(2j * np.pi * gaps_MHz + fading) * wait_us / pieces / 2).astype(
                np.complex64
            )
            for _ in range(pieces):
                relaxed = (1 - np.exp(-wait_us / pieces / self.electron_lab.t1_us)) / 2
                rho = half * mixed(half * rho, relaxed)
            own = [each[index] for each in matrices]
            for _ in range(2):  # U (U ρ)†
                shape = rho.shape
                rho = own[0][:, None] @ rho.reshape(*shape[:2], len(own[0][0]), -1)
                if len(nvs) == 2:
                    rho = own[1][:, None, None] @ rho.reshape(*rho.shape[:3], len(own[1][0]), -1)
                rho = rho.reshape(shape).conj().swapaxes(2, 3)
            if index in flips:
                rho = mixed(rho, flips[index])
        chances = np.einsum("beii->bi", rho).real
        return np.column_stack([chances @ (1 - upper) for upper in uppers])

    def _far_electrons(self, program, cycle):
        """What they leave of the echo that the radio pulses lie in, or of the middle one."""
        if len(self.shifts_MHz[0]) <= _NEAR_ELECTRONS:
            return 1
        pulses, flips = cycle[0], self._flip_chances(program, cycle[0])
        times_us = 1e-3 * (pulses[:, 1] + pulses[:, 2] / 2)
        nvs = [nv for nv in (0, 1) if nv + 1 in pulses[:, 0]]
        own = pulses[:, 0] == nvs[0] + 1
        is_pi = pulses[:, 3] > 0.75 * pulses[own, 3].max()
        halves = np.flatnonzero(own & ~is_pi)
        first, last = halves[len(halves) // 2 - 1], halves[len(halves) // 2]
        lines_MHz = [
            each[_NEAR_ELECTRONS:, c.n] - each[_NEAR_ELECTRONS:, 0]
            for each, c in zip(self.shifts_MHz, self.centres, strict=True)
        ]
        sign = 1
        if len(nvs) == 2:  # the singlet's second gate pulses are opposite
            inner = [pulses[(pulses[:, 0] == nv + 1) & ~is_pi][1, 4] for nv in nvs]
            sign = 1 if inner[0] == inner[1] else -1
        omega = np.pi * sum(lines_MHz[nv] * sign**nv for nv in nvs)
        rate, swap = 0.5 / self.electron_lab.t1_us, np.array([[-1, 1], [1, -1]])
        state, f = np.full((len(omega), 2, 1), 0.5 + 0j), 1
        for index in range(first + 1, last + 1):
            generator = rate * swap + 1j * f * omega[:, None, None] * np.diag([1, -1])
            state = (
                linalg.expm(generator * (times_us[index] - times_us[index - 1])) @ state
                if len(omega)
                else state
            )
            f *= -1 if own[index] and is_pi[index] else 1
            state = state + flips.get(index, 0) * swap @ state
        return np.prod(state.sum(axis=(1, 2)).real)


class ElectronLab(RealLab):
    def __init__(self, nitrogen, electrons_nm, seed, faults=None, t1_us=60.0, g_factor=2.0026):
        super().__init__(nitrogen, [], seed, faults, qubits_nm=QUBITS_NM, t2_us=T2_US)
        self.electrons_nm, self.t1_us, self.g_factor = list(electrons_nm), t1_us, g_factor
        self.flip_share, self.radio_error = 0.97, self.rng.normal(0, 0.1)
        self.bleaches_at_s = np.inf

    def pair_during(self, seconds):
        field_mT, shift_MHz = self._during(seconds)
        if self.clock_s > self.bleaches_at_s:
            self.electrons_nm, self.bleaches_at_s = self.electrons_nm[1:], np.inf
        now, then = (
            np.linalg.norm(np.cross(normalised(each), normalised(self.bench.antenna)))
            for each in (field_mT, FIRST_FIELD_MT)
        )
        slope = self.faults.antenna_slope * 0.28 * (np.linalg.norm(field_mT) - 8)
        gain = (1 + self.radio_error + slope) * now / then if self.faults.has_one_voltage else 1
        errors_MHz = self._line_errors_MHz + shift_MHz
        pair = PairWithElectrons(self.bench, field_mT, self.gains(field_mT) - 1, errors_MHz)
        return pair.with_electrons(self, gain)
