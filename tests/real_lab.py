"""A lab with the faults that every real NV pair has. It shares no code with MagLoc.

Each NV is neutral in some shots, and else starts in any of its three levels. Every such start is
played on its own. Each NV has one voltage, the room's temperature swings, and the magnet does not
return exactly. The lab measures lines and plays programs, and gives no pair coupling.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np
from lab import SPIN_1, Lab, normalised, tilted
from pulse_lab import MHZ_PER_MT, Centre, InField, PulseLab
from scipy import linalg

TURN_S, LINES_S, OVERHEAD_S = 300, 60, 3e-6
FIRST_FIELD_MT = 10 * normalised((0.4, -0.05, 1))  # in which the lab chose its two voltages


@dataclass(frozen=True)
class Faults:
    negative: tuple = (0.72, 0.62)
    polarised: tuple = (0.9, 0.85)
    photons: tuple = (0.03, 0.022)  # these and the contrasts are as a lab measures them
    contrast: tuple = (0.22, 0.16)
    has_one_voltage: bool = True
    antenna_slope: float = 0.05  # over 100 MHz
    room_K: float = 0.5
    magnet_return: float = 0.001

    def brighter(self, times):
        return replace(self, photons=tuple(times * each for each in self.photons))


NO_FAULTS = Faults((1, 1), (1, 1), (0.03, 0.03), (0.25, 0.25), False, 0, 0, 0)


def readout(axis, field_mT):
    """The photons after the laser, and those that a π pulse takes away, in arbitrary units.
    It is the seven-level rate model of Tetienne et al., New J. Phys. 14, 103033."""
    along = np.dot(normalised(axis), field_mT)
    across = np.sqrt(max(np.dot(field_mT, field_mT) - along**2, 0))
    zeeman = MHZ_PER_MT * (abs(along) * SPIN_1[2] + across * SPIN_1[0]).real
    ground, excited = (
        np.linalg.eigh(d * np.diag([1, 0, 1]) + zeeman)[1] ** 2 for d in (2870, 1420)
    )
    rates = np.zeros((7, 7))  # [to, from], in 1/µs
    rates[:3, 3:6], rates[3:6, :3] = 66 * ground.T @ excited, 15 * excited.T @ ground
    rates[6, 3:6], rates[:3, 6] = [53, 7.9, 53] @ excited, [0.73, 0.98, 0.73] @ ground
    lit = rates - np.diag(rates.sum(axis=0))
    rates[3:6, :3] = 0
    dark = rates - np.diag(rates.sum(axis=0))
    start = (linalg.expm(20 * dark) @ linalg.expm(20 * lit))[:3, 0]
    counting = np.zeros((8, 8))
    counting[:7, :7], counting[7, 3:6] = lit, 1
    photons = linalg.expm(0.3 * counting)[7, :3]
    return np.array([start @ photons, (start[0] - start[1]) * (photons[0] - photons[1])])


class RealPair(InField):
    """In one field, at one moment."""

    def level_zero(self, program, faults, decays):
        """Each NV's chance of level 0 if it is negative, shape (branches, 2). `decays` keeps
        what T2 does to each program."""
        branches = [
            np.reshape(each["pulses"], (-1, 5)).astype(float) for each in program["branches"]
        ]
        is_row = np.array([bool(each.get("weight")) for each in program["branches"]])
        is_local = len({qubit for pulses in branches for qubit in pulses[:, 0]}) < 2
        nodes = self.moments if is_row.any() else self._ring()
        starts = [np.array([p, (1 - p) / 2, (1 - p) / 2]) for p in faults.polarised]
        both = np.outer(*starts)
        found = both[0, 0] * self._together(program, branches, [(0, 0)], nodes)[:, 0]
        # Under a gate the other starts hardly reach the phase cycle, so few nodes serve them.
        apart = [
            self._beside_idle(nv, program, branches, nodes if is_local else self._ring())
            for nv in (0, 1)
        ]
        rest = [(a, b) for a in range(3) for b in range(3) if a or b]
        if is_local:
            others = np.array([[apart[0][:, a, b], apart[1][:, b, a]] for a, b in rest])
            others = others.transpose(2, 0, 1)
        else:
            others = self._together(program, branches, rest, self._ring())
        found += np.array([both[each] for each in rest]) @ others
        alone = np.column_stack([apart[nv][:, :, 3] @ starts[nv] for nv in (0, 1)])
        partner = np.array(faults.negative[::-1])
        return self._dephased(program, partner * found + (1 - partner) * alone, is_row, decays)

    def _ring(self):
        """Four values of each source's moment, which average a small phase rightly."""
        count = len(self.lab.sources_nm)
        across = np.sqrt(2) * 1j ** np.outer(np.arange(4), 1 + 2 * np.arange(count))
        return across, np.outer([1, 1, -1, -1], np.ones(count)), np.full(4, 0.25)

    def _together(self, program, branches, starts, nodes):
        """Shape (branches, starts, 2)."""
        n, m = (centre.n for centre in self.centres)
        every = np.eye(9 * n * m, dtype=np.complex64).reshape(3 * n, 3 * m, 3, n, 3, m)
        state = np.concatenate(
            [every[:, :, a, :, b].reshape(3 * n, 3 * m, -1) for a, b in starts], 2
        )
        chances = self._played(program, branches, state, (0, 1), self.coupling_MHz, nodes)
        chances = chances.reshape(len(branches), 3 * n, 3 * m, len(starts), -1).mean(axis=4)
        return np.stack([chances[:, :n].sum(axis=(1, 2)), chances[:, :, :m].sum(axis=(1, 2))], 2)

    def _beside_idle(self, nv, program, branches, nodes):
        """Shape (branches, own start, the partner's three levels and its neutral state)."""
        n, m = self.centres[nv].n, self.centres[1 - nv].n
        coupling_MHz = (self.coupling_MHz.T if nv else self.coupling_MHz)[:, ::m]
        state = np.repeat(np.eye(3 * n, dtype=np.complex64)[:, None], 4, axis=1)
        coupling_MHz = np.pad(coupling_MHz, [(0, 0), (0, 1)])
        chances = self._played(program, branches, state, (nv,), coupling_MHz, nodes)
        return chances[:, :n].sum(axis=1).reshape(-1, 4, 3, n).mean(axis=3).swapaxes(1, 2)

    def _played(self, program, branches, start, nvs, coupling_MHz, nodes):
        """Chances (branches, states, states, columns). Branches that begin alike share that."""
        start = np.repeat(start[..., None], len(nodes[2]), axis=3)
        alike = np.array([each for each in branches if each.shape == branches[0].shape])
        shared = int(np.argmax(np.append(np.ptp(alike, axis=0).any(axis=1), True)))

        def advanced(state, pulses, now_us):
            if not len(pulses):
                return state, now_us
            times_us = np.append(now_us, 1e-3 * (pulses[:, 1] + pulses[:, 2] / 2))
            waits = 2 * np.pi * np.diff(times_us)
            turns = np.exp(-1j * waits[:, None, None] * coupling_MHz).astype(np.complex64)[
                ..., None
            ]
            for place, nv in enumerate(nvs):
                phases = np.diff(self.source_phases(nv, times_us, nodes), axis=0).astype(np.float32)
                own = (np.cos(phases) - 1j * np.sin(phases)).swapaxes(1, 2)
                turns = turns * np.expand_dims(own, 2 - place)
            matrices = [
                self.at_centres(nv, program, pulses)
                * np.exp(-1j * np.outer(waits, self.centres[nv].energies_MHz)).astype(np.complex64)[
                    :, None
                ]
                for nv in nvs
            ]
            shape = state.shape
            for turn, left, *right in zip(turns, *matrices, strict=True):
                state = left @ (state * turn[:, :, None]).reshape(shape[0], -1)
                state = right[0] @ state.reshape(*shape[:2], -1) if right else state
                state = state.reshape(shape)
            return state, times_us[-1]

        common, found = advanced(start, branches[0][:shared], 0.0), []
        for pulses in branches:
            if pulses.shape == branches[0].shape:
                state, _ = advanced(common[0], pulses[shared:], common[1])
            else:
                state, _ = advanced(start, pulses, 0.0)
            found.append((state.real**2 + state.imag**2) @ nodes[2])
        return np.array(found)

    def _dephased(self, program, level_zero, is_row, decays):
        """T2 is white noise. A row loses what two perfect qubits would lose under its pulses."""
        branches = program["branches"]
        if not is_row.any():
            for branch, own in zip(branches, level_zero, strict=True):
                if pulses := branch["pulses"]:  # the NV of the first pulse holds the phase
                    nv, time_us = int(pulses[0][0]) - 1, 1e-3 * (pulses[-1][1] - pulses[0][1])
                    own[nv] = 0.5 + (own[nv] - 0.5) * np.exp(-time_us / self.lab.t2_us[nv])
            return level_zero
        weights = [each.get("weight", 0) for each in branches]
        ends = [
            np.array(branches[k]["pulses"], float) for k in (np.argmax(weights), np.argmin(weights))
        ]
        for pulses in ends:
            pulses[:, 3] = np.where(pulses[:, 3] > 0.75 * pulses[:, 3].max(), 180, 90)
        if (key := (*program["field_mT"], ends[0].tobytes())) not in decays:
            with_t2, without = (
                np.subtract(*(self.of_two_qubits(program, {"pulses": p}, t2_us) for p in ends))
                for t2_us in (self.lab.t2_us, (np.inf, np.inf))
            )
            decays[key] = np.divide(with_t2, without, out=np.ones(2), where=np.abs(without) > 0.05)
        middle = level_zero[is_row].mean(axis=0)
        return np.where(is_row[:, None], middle + decays[key] * (level_zero - middle), level_zero)


class RealLab:
    """A function from a request to its result. It keeps its own clock."""

    def __init__(self, nitrogen, sources_nm, seed, faults=None, **bench):
        self.faults, self.seed, self.requests = faults or Faults(), seed, []
        self.bench = PulseLab(nitrogen, sources_nm, **{"t2_us": (900, 650)} | bench)
        self.rng = rng = np.random.default_rng([seed, 1])
        self._room_period_s, self._room_phase = 3600 * rng.uniform(2, 6), rng.uniform(0, 2 * np.pi)
        self.clock_s, self._asked_mT, self._decays = 0.0, None, {}
        self.extra_gains = np.ones(2)  # for a test that lets an amplifier drift

    def set_field(self, asked_mT):
        """The magnet is 1° and 1% off, in the same way for one setting, but for its return."""
        if (key := tuple(asked_mT)) == self._asked_mT:
            return
        self._asked_mT, self.clock_s = key, self.clock_s + TURN_S
        rng = np.random.default_rng(
            [self.seed, *np.abs(np.rint(np.multiply(key, 1e4))).astype(int)]
        )
        strength_mT = np.linalg.norm(key)
        self._set_mT = normalised(tilted(key, 1, rng)) * strength_mT * rng.normal(1, 0.01)
        self._set_mT += self.rng.normal(0, self.faults.magnet_return * strength_mT, 3)
        self._drive_errors, self._line_errors_MHz = rng.normal(0, [[0.01], [0.05]], (2, 2))

    def _during(self, seconds):
        """The field and the shift of D in the middle of so long a measurement."""
        turns = (self.clock_s + seconds / 2) / self._room_period_s
        warmer_K = self.faults.room_K * np.sin(2 * np.pi * turns + self._room_phase)
        self.clock_s += seconds
        return self._set_mT * (1 - 0.0011 * warmer_K), -0.074 * warmer_K

    def lines_MHz(self):
        field_mT, shift_MHz = self._during(LINES_S)
        there = Lab([], axes=self.bench.axes, directions=[field_mT])
        there.strengths_mT = [np.linalg.norm(field_mT)]
        return np.add(there.odmr_MHz(0), shift_MHz)

    def gains(self, field_mT=None):
        """Each NV's true angle over the one that is asked for."""
        gains = self.extra_gains * (1 + self._drive_errors)
        for nv, axis in enumerate(self.bench.axes):
            now, then = (
                Centre(axis, each, None, self.bench.antenna)
                for each in (self._set_mT if field_mT is None else field_mT, FIRST_FIELD_MT)
            )
            if self.faults.has_one_voltage:
                gains[nv] *= now.element / then.element
            gap_MHz = now.energies_MHz[1] - then.energies_MHz[1]
            gains[nv] *= 1 + self.faults.antenna_slope * gap_MHz / 100
        return gains

    def pair_during(self, seconds):
        field_mT, shift_MHz = self._during(seconds)
        errors_MHz = self._line_errors_MHz + shift_MHz
        return RealPair(self.bench, field_mT, self.gains(field_mT) - 1, errors_MHz)

    def light(self, pair, program):
        """Each branch's photons a shot."""
        faults = self.faults
        polarised = np.array(faults.polarised)
        kept_light, kept_step = np.transpose(
            [
                readout(axis, pair.field_mT) / readout(axis, 1e-3 * normalised(axis))
                for axis in self.bench.axes
            ]
        )
        flipped = (polarised - pair.level_zero(program, faults, self._decays)) / (
            1.5 * polarised - 0.5
        )
        return (kept_light - flipped * kept_step * faults.contrast) @ faults.photons

    def __call__(self, request):
        self.requests.append(request)
        result = copy.deepcopy(request)
        if request["kind"] == "lines":
            self.set_field(request["field_mT"])
            lines_MHz = self.rng.normal(self.lines_MHz(), 0.1)
            return result | {"odmr_MHz": lines_MHz.tolist(), "odmr_err_MHz": 0.1}
        self.set_field(request["programs"][0]["field_mT"])
        pair = self.pair_during(sum(map(playing_s, request["programs"])))
        for program in result["programs"]:
            for branch, light in zip(program["branches"], self.light(pair, program), strict=True):
                branch["counts"] = int(self.rng.poisson(branch["shots"] * light))
        return result


def playing_s(program):
    ends_ns = [max((p[1] + p[2] for p in b["pulses"]), default=0) for b in program["branches"]]
    return np.dot([b["shots"] for b in program["branches"]], 1e-9 * np.array(ends_ns) + OVERHEAD_S)
