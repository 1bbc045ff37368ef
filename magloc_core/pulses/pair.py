"""Two NVs, each with its nitrogen, in one field: all that the player needs to know of a bench."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array, InputError, Vector
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import as_vector, cross, length, normal_pair, unit
from magloc_core.model.qubit import NITROGEN, Nitrogen, Qubit
from magloc_core.physics.coupling import dipole
from magloc_core.physics.nv import MHZ_PER_MT
from magloc_core.physics.odmr import fields_from_lines
from magloc_core.physics.spectra import PAIR_COUPLING_KHZ_NM3
from magloc_core.physics.splitting import fitted_qubits

_NO_NITROGEN = Nitrogen(0.0, 0.0, 0.0, 0.0, 0.0)
_WEAKEST_DRIVE = 0.02  # of the antenna's matrix element, which is 0.71 at best
_PARALLEL_SINE = 1e-3  # axes at a smaller angle define no normal
_TINY_MOMENT2 = 1e-30  # keeps a division by |m|² finite in a field that leaves no moment


@dataclass(frozen=True)
class Centre:
    """One NV."""

    axis: Vector
    splitting_MHz: float
    nitrogen: Nitrogen

    @classmethod
    def of(cls, qubit: Qubit) -> "Centre":
        nitrogen = NITROGEN[qubit.nitrogen] if qubit.nitrogen else _NO_NITROGEN
        if qubit.nitrogen and qubit.hyperfine_MHz:
            along, across = qubit.hyperfine_MHz
            nitrogen = nitrogen._replace(along_MHz=along, across_MHz=across)
        if qubit.nitrogen and qubit.quadrupole_MHz is not None:
            nitrogen = nitrogen._replace(quadrupole_MHz=qubit.quadrupole_MHz)
        return cls(as_vector(unit(qubit.axis)), qubit.splitting_MHz, nitrogen)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One NV's eigenstates in some fields: those of level 0, then of −1, then of +1.

    A level is a state of the electron spin. It has one eigenstate for each state of the nitrogen.
    """

    energies_MHz: Array  # (fields, states), from the middle of level 0
    drive: Array  # (fields, states, states): the antenna's a·S, between level 0 and the others
    spins: Array  # (fields, 3 levels, 3): ⟨S⟩
    radio_drive: Array  # as `drive`, but between the levels −1 and +1

    @property
    def nuclear_states(self) -> int:
        return self.energies_MHz.shape[1] // 3

    @cached_property
    def levels_MHz(self) -> Array:
        """(fields, 3 levels): each level's mean energy."""
        return self.energies_MHz.reshape(len(self.drive), 3, -1).mean(axis=2)

    @property
    def line_MHz(self) -> Array:
        """(fields,): the qubit's line, from level 0 to the middle of level −1."""
        return np.abs(self.levels_MHz[:, 1])

    @cached_property
    def photons(self) -> Array:
        """(fields, states): the microwave photons that take level 0 to each state.

        The frame of a tone f lowers a state by this times f. It is 0 in level 0 and otherwise 1,
        but −1 for a level that has crossed below level 0, as one does beyond 102 mT.
        """
        signs = np.sign(self.levels_MHz) * (0, 1, 1)
        return np.repeat(signs, self.nuclear_states, axis=1)

    @cached_property
    def radio_photons(self) -> Array:
        """(fields, states): the higher of the levels −1 and +1 has absorbed one of the radio's."""
        is_higher = self.levels_MHz > self.levels_MHz[:, [0, 2, 1]]
        return np.repeat(is_higher.astype(float), self.nuclear_states, axis=1)

    @cached_property
    def drive_strength(self) -> Array:
        """(fields,): the matrix element |⟨−1| a·S |0⟩|, as a root mean square over the nitrogen."""
        n = self.nuclear_states
        return np.linalg.norm(self.drive[:, :n, n : 2 * n], axis=(1, 2)) / np.sqrt(n)

    @cached_property
    def join(self) -> Array:
        """The overlap of the nitrogen's eigenstates in level −1 (rows) with those in level 0.

        It is the unitary factor in the polar decomposition of the block ⟨−1| a·S |0⟩, and so says
        how a short pulse maps the one set onto the other. Shape (fields, nuclear states, nuclear
        states).
        """
        n = self.nuclear_states
        left, _, right = np.linalg.svd(self.drive[:, n : 2 * n, :n])
        return (left @ right).astype(np.complex64)

    @property
    def moment(self) -> Array:
        """(fields, 3): m = ⟨S⟩₀ − ⟨S⟩₋₁, through which the qubit couples to a field."""
        return self.spins[:, 0] - self.spins[:, 1]

    @cached_property
    def sensitivity(self) -> Array:
        """(fields, states): each state's shift in a weak field that moves level 0 by 1 against −1.

        For a field along the moment m it is (⟨S⟩ − ⟨S⟩₀)·m / |m|². That is 0 in level 0, −1 in
        level −1, and about 1 in level +1.
        """
        moment = self.moment
        along = np.einsum("fli,fi->fl", self.spins - self.spins[:, :1], moment)
        return np.repeat(
            along / (length(moment)[:, None] ** 2 + _TINY_MOMENT2), self.nuclear_states, 1
        )

    def __getitem__(self, fields: Array | slice) -> "Spectrum":
        return Spectrum(
            self.energies_MHz[fields],
            self.drive[fields],
            self.spins[fields],
            self.radio_drive[fields],
        )


class _Operators(NamedTuple):
    """Matrices on the product of the electron's and the nitrogen's states."""

    spin: Array  # S, (3, states, states)
    zero_field_MHz: Array  # H in no field
    zeeman_MHz_per_mT: Array  # dH/dB, (3, states, states)
    along_squared: Array  # (n·S)²


def spectrum_of(centre: Centre, fields_mT: Array, antenna: Vector) -> Spectrum:
    """The eigenstates in each of the fields (fields, 3), for an antenna along the unit vector a.

        H = D (n·S)² + γe B·S + A∥ (n·S)(n·I) + A⊥ [S·I − (n·S)(n·I)] + Q (n·I)² − γn B·I

    In order of energy the states fall into three levels. Level 0 is the one of least ⟨(n·S)²⟩, and
    of the other two, level −1 has the lower ⟨n·S⟩.

    Each mean ⟨…⟩ is taken over the level's n states of the nitrogen. The energies count from the
    mean of level 0. `drive` is the matrix of a·S in the eigenstates, with only its blocks between
    level 0 and the other two. `radio_drive` has only those between the levels −1 and +1.
    """
    operators = _operators(centre)
    hamiltonian = operators.zero_field_MHz + np.tensordot(fields_mT, operators.zeeman_MHz_per_mT, 1)
    energies, states = np.linalg.eigh(hamiltonian)
    count = len(fields_mT)
    n = energies.shape[1] // 3  # states in each level
    # ⟨ψ|O|ψ⟩ for O = Sx, Sy, Sz and (n·S)², as (fields, 4, states) and then (fields, 3 levels, 4).
    observed = np.concatenate([operators.spin, operators.along_squared[None]])
    means = (states.conj()[:, None] * (observed @ states[:, None])).real.sum(axis=2)
    means = means.reshape(count, 4, 3, n).mean(axis=3).swapaxes(1, 2)
    spins = means[..., :3]
    along_squared = means[..., 3]

    projection = spins @ np.array(centre.axis)
    is_zero = np.arange(3) == along_squared.argmin(axis=1)[:, None]
    # The places of the levels 0, −1 and +1 in the order of energy, shape (fields, 3).
    levels = np.argsort(np.where(is_zero, -np.inf, projection), axis=1, kind="stable")
    order = (n * levels[..., None] + np.arange(n)).reshape(count, -1)
    energies = np.take_along_axis(energies, order, 1)
    states = np.take_along_axis(states, order[:, None], 2)

    drive = states.conj().swapaxes(1, 2) @ np.tensordot(antenna, operators.spin, 1) @ states
    m = np.repeat([0, -1, 1], n)  # of each state's level
    radio_drive = drive * (np.outer(m, m) == -1)
    drive[:, :n, :n] = drive[:, n:, n:] = 0  # the rotating-wave approximation
    return Spectrum(
        energies_MHz=energies - energies[:, :n].mean(axis=1, keepdims=True),
        drive=drive,
        spins=np.take_along_axis(spins, levels[..., None], 1),
        radio_drive=radio_drive,
    )


@lru_cache(maxsize=32)
def _operators(centre: Centre) -> _Operators:
    """The parts of the H of `spectrum_of`, for the NV's axis n and its nitrogen's spin I.

        zero field = D (n·S)² + (A∥ − A⊥) (n·S)(n·I) + A⊥ S·I + Q (n·I)²
        dH/dB = γe S − γn I

    The basis is the electron's states ⊗ the nitrogen's, both along the lab's z. An NV with no
    nitrogen has I = 0, which has one state.
    """
    nitrogen = centre.nitrogen
    electron = _spin(1.0)
    nucleus = _spin(nitrogen.spin)
    s = np.array([np.kron(each, np.eye(len(nucleus[0]))) for each in electron])
    i = np.array([np.kron(np.eye(3), each) for each in nucleus])
    s_along, i_along = (np.tensordot(centre.axis, each, 1) for each in (s, i))
    zero_field = (
        centre.splitting_MHz * s_along @ s_along
        + (nitrogen.along_MHz - nitrogen.across_MHz) * s_along @ i_along
        + nitrogen.across_MHz * (s @ i).sum(axis=0)
        + nitrogen.quadrupole_MHz * i_along @ i_along
    )
    zeeman = MHZ_PER_MT * s - nitrogen.gamma_MHz_per_mT * i
    return _Operators(s, zero_field, zeeman, s_along @ s_along)


def _spin(size: float) -> Array:
    """Sx, Sy and Sz of a spin with the quantum number s = `size`, shape (3, 2s + 1, 2s + 1).

    The states have m in falling order, and ħ = 1. With ⟨m + 1|S₊|m⟩ = √(s (s + 1) − m (m + 1)), Sx
    = (S₊ + S₋)/2 and Sy = (S₊ − S₋)/2i.
    """
    m = np.arange(size, -size - 1, -1)
    raising = np.diag(np.sqrt(size * (size + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.array([(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m)])


@dataclass(frozen=True)
class Pair:
    centres: tuple[Centre, ...]
    field_mT: Vector
    antenna: Vector
    offset_nm: Vector | None  # from qubit 1 to qubit 2; None if it is not known
    measured_coupling_kHz: float | None = None

    @cached_property
    def spectra(self) -> tuple[Spectrum, ...]:
        return tuple(spectrum_in(each, self.field_mT, self.antenna) for each in self.centres)

    @property
    def lines_MHz(self) -> tuple[float, ...]:
        return tuple(round(float(each.line_MHz[0]), 4) for each in self.spectra)

    @cached_property
    def couplings_MHz(self) -> Array:
        """The coupling's energy for each level of NV 1 (rows) and of NV 2, shape (3, 3).

        The levels are in the order 0, −1, +1. With a known offset the energies are the dipolar
        `level_couplings_MHz`, scaled to the size of the measured J if there is one. If there is no
        offset, or it gives at most half of the measured J, they are J m₁ m₂, with the levels'
        quantum numbers m. With neither an offset nor a measured J, all are 0.
        """
        measured_MHz = 1e-3 * (self.measured_coupling_kHz or 0)
        if self.offset_nm is not None:
            energies = level_couplings_MHz(self.spectra[0], self.spectra[1], self.offset_nm)[0]
            if self.measured_coupling_kHz is None:
                return energies
            # The sign and the other levels' share come from the geometry, if that is near.
            if (own_MHz := abs(float(qubit_coupling_MHz(energies)))) > abs(measured_MHz) / 2:
                return energies * abs(measured_MHz) / own_MHz
        return measured_MHz * np.outer((0, 1, -1), (0, 1, -1))

    @property
    def antenna_across_field(self) -> float:
        """The part of the antenna's unit vector that turns an electron."""
        return max(
            float(length(cross(unit(self.field_mT), np.array(self.antenna)))), _WEAKEST_DRIVE
        )

    @property
    def coupling_MHz(self) -> float:
        """By how much flipping one qubit moves the other's line. It has a sign."""
        return float(qubit_coupling_MHz(self.couplings_MHz))


@lru_cache(maxsize=512)
def spectrum_in(centre: Centre, field_mT: Vector, antenna: Vector) -> Spectrum:
    return spectrum_of(centre, np.array([field_mT]), antenna)


def level_couplings_MHz(first: Spectrum, second: Spectrum, offset_nm: Vector) -> Array:
    """The secular dipolar energy of each pair of levels, shape (fields, 3 levels, 3 levels).

    E = 52.04 MHz nm³ × [⟨S₁⟩·⟨S₂⟩ − 3 (⟨S₁⟩·r̂)(⟨S₂⟩·r̂)] / r³
    """
    g = dipole(np.array(offset_nm), first.spins)
    return 1e-3 * PAIR_COUPLING_KHZ_NM3 * g @ second.spins.swapaxes(1, 2)


def qubit_coupling_MHz(energies_MHz: Array) -> Array:
    """J = E(0, 0) − E(0, −1) − E(−1, 0) + E(−1, −1), from energies (..., 3 levels, 3 levels)."""
    e = energies_MHz
    return e[..., 0, 0] - e[..., 0, 1] - e[..., 1, 0] + e[..., 1, 1]


def antenna_of(experiment: Experiment) -> Vector:
    """The microwave field's direction. If none is stated, it is normal to both NVs' axes."""
    if experiment.control.antenna is not None:
        return as_vector(unit(experiment.control.antenna))
    normal = cross(*experiment.qubit_axes)
    is_defined = length(normal) > _PARALLEL_SINE
    return as_vector(unit(normal) if is_defined else normal_pair(experiment.qubit_axes[0])[0])


def pair_in(experiment: Experiment, field_index: int) -> Pair:
    """In one of the experiment's fields: where its lines put it, if they have been measured."""
    if not all(qubit.is_spin_1 for qubit in experiment.qubits):
        raise InputError('pulse programs are for real NVs: give both qubits kind = "nv"')
    field = experiment.fields[field_index]
    pair = Pair(
        centres=tuple(map(Centre.of, fitted_qubits(experiment)[0])),
        field_mT=field.vector_mT,
        antenna=antenna_of(experiment),
        offset_nm=as_vector(np.diff(experiment.qubit_positions_nm, axis=0)[0]),
        measured_coupling_kHz=field.pair_coupling_kHz and abs(field.pair_coupling_kHz),
    )
    if field.odmr_MHz is not None:
        (fit,) = (each for each in fields_from_lines(experiment) if each.field == field_index + 1)
        if not fit.fits:
            raise InputError(fit.warnings[0].message.rstrip("."))
        pair = replace(pair, field_mT=as_vector(fit.strength_mT * np.array(fit.direction)))
    return pair


def require_drive(pair: Pair) -> None:
    for number, spectrum in enumerate(pair.spectra, 1):
        if spectrum.drive_strength[0] < _WEAKEST_DRIVE:
            raise InputError(
                f"[control]: antenna: it hardly drives NV {number} in this field. "
                "It needs a part across that NV's axis"
            )
