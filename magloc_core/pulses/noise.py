"""The sample and T2 as random phases for the player, with weights that average over them.

All of it is Gaussian, so the phases are a matrix times independent normal numbers. Few
combinations of those reach the result: what each stretch collects. The large ones get an even
grid, on which a cosine averages to 0.001 or better. The small ones get two points, one on either
side of zero, which is right to second order.
"""

import math
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array, stream
from magloc_core.model.experiment import Experiment
from magloc_core.model.programs import Program
from magloc_core.physics.forward import HeardLine, heard_lines, static_shifts
from magloc_core.physics.readout import qubit_decay
from magloc_core.physics.spins import windowed_line_nodes
from magloc_core.physics.values import Values
from magloc_core.pulses.pair import Pair
from magloc_core.pulses.player import NO_ERRORS, Errors, PhaseCycle, phase_cycles_of, play
from magloc_core.pulses.radio import Electrons
from magloc_core.pulses.stretches import Stretch, stretches_of, wave_integrals


class _Grid(NamedTuple):
    """An even grid for the mean of cos(φx) over a standard normal number x.

    With the spacing 2π/(φ + margin), aliasing puts that mean about exp(−margin²/2) too high.
    """

    reach: float  # in standard deviations
    margin: float  # in their inverse


class _Nodes(NamedTuple):
    points: Array  # (nodes, axes), in standard deviations
    weights: Array  # (nodes,)


#: A principal axis needs a grid if one standard deviation along it gives more phase than this, in
#: radians: in quadrature over the stretches, or with all their phases adding up.
_SMALL_PHASE = 0.5
_SMALL_TOTAL = 0.9
_NEGLIGIBLE_PHASE = 0.05  # an axis with less is not worth the extra trials of _SIGN_SETS
_LEAST_PHASE = 1e-3  # keeps a division by an axis's phase finite
#: The coarse grid puts a coherence 0.001 too high, so it serves only where the fine one would be
#: slow.
_FINE_GRID = _Grid(reach=4.3, margin=4.7)
_COARSE_GRID = _Grid(reach=3.7, margin=3.7)
_MOST_FINE_AXES = 2
_REACH_PER_AXIS = 0.25  # with more axes, more of a Gaussian's weight lies far from its centre
#: Each node is played, so these bound the time. Beyond them, quasi-random points replace the grid.
_MOST_NODES = 512
_MOST_GRID_AXES = 4
_MOST_SOBOL_AXES = 64  # any further ones are the smallest, and get plain random numbers
_MOST_FLIPPED_STRETCHES = 6  # a two-qubit row's: two gates and a train on each qubit
_MOST_LOBES = 300  # of the filter, out to which a Lorentzian's tails are followed
#: A Hadamard matrix. Its columns are orthogonal, so as signs they are exactly uncorrelated.
_SIGN_SETS = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])
#: Fixed seeds, so that a program always plays alike.
_SIGNS_SEED = 6
_SOBOL_SEED = 7


class Noise:
    """The sample in one field, and the qubits' own decay."""

    def __init__(self, experiment: Experiment, field_index: int, with_decay: bool = True) -> None:
        self._values = Values(experiment) if with_decay else None
        self._electrons = Electrons(experiment, field_index) if experiment.seeks_electron else None
        if self._electrons is not None:  # which are not Gaussian
            experiment = experiment.without_sources()
        self._lines = heard_lines(experiment, field_index)
        self._static = static_shifts(experiment, field_index)

    @property
    def fingerprint(self) -> tuple[object, ...]:
        """The sample's exact values, as a cache's key. The qubits' own decay is not in it."""
        lines = ((line.shape, line.rate, line.linewidth_kHz, *line.power) for line in self._lines)
        electrons = self._electrons and self._electrons.fingerprint
        return (*lines, self._static.tobytes(), electrons)

    def level_zero(self, pair: Pair, program: Program, errors: Errors = NO_ERRORS) -> Array:
        """Each NV's chance of level 0 after each branch, averaged over the noise: (branches, 2)."""
        found = np.empty((len(program.branches), 2))
        for cycle in phase_cycles_of(program):
            sample, weights = self.trials(cycle)
            played = play(pair, cycle, [errors], sample)
            found[list(cycle.branch_indices)] = np.tensordot(weights, played, 1)
        return found

    def trials(self, cycle: PhaseCycle) -> tuple[Array, Array]:
        """The player's `sample` in radians (trials, 2, slices), and weights that add up to 1.

        A trial is one of the `_nodes` of the normal numbers. Its phase in each wait is those
        numbers times `_steps`, and `sample` is the running sum over the waits. With electrons,
        every such trial is paired with every one of `Electrons.trials`: the phases add, and the
        weights multiply. A cycle with no stretch has one trial with no phase.

        T2 enters once. The electrons' trials hold it if there are any, and at most
        _MOST_FLIPPED_STRETCHES stretches, since they need fewer trials for it than a grid does.
        Otherwise the normal numbers hold it.
        """
        stretches = [each for qubit in (0, 1) for each in stretches_of(cycle, qubit)]
        if not stretches:
            return np.zeros((1, 2, len(cycle.times_ns))), np.ones(1)
        exponents = self._decay_exponents(stretches)
        electrons_hold_t2 = (
            self._electrons is not None and len(stretches) <= _MOST_FLIPPED_STRETCHES
        )
        steps = self._steps(cycle, stretches, exponents * (not electrons_hold_t2))
        # The phase Σ f × step of each stretch for each normal number: (stretches, numbers).
        collected = np.array([steps[:, each.qubit] @ each.signs for each in stretches])
        normals, weights = _nodes(collected)
        steps = np.tensordot(normals, steps, 1)
        if self._electrons is not None:
            own_steps, own_weights = self._electrons.trials(
                cycle, stretches, np.exp(-exponents * electrons_hold_t2)
            )
            steps = (steps[:, None] + own_steps).reshape(-1, *steps.shape[1:])
            weights = np.outer(weights, own_weights).ravel()
        return np.cumsum(steps, axis=2), weights

    def _decay_exponents(self, stretches: list[Stretch]) -> Array:
        """−ln of what T2 leaves of each stretch, shape (stretches,).

        It is `qubit_decay`, (T / (T2 nˢ))^p, for the stretch's length T and its n π pulses. All are
        0 for a Noise that was made without decay.
        """
        if self._values is None:
            return np.zeros(len(stretches))
        return np.array(
            [
                qubit_decay(
                    self._values,
                    each.qubit,
                    np.array([1e-9 * each.duration_ns]),
                    np.array([len(each.flips_ns)]),
                ).item()
                for each in stretches
            ]
        )

    def _steps(self, cycle: PhaseCycle, stretches: list[Stretch], exponents: Array) -> Array:
        """The phase in radians that each normal number puts into each wait: (numbers, 2, slices).

        The numbers are independent, and come in this order:

            one with no phase, so that there is always at least one
            one for each source's static moment, with the phase κ b·g × the wait's length
            those of `_line_steps`, for each line of the sample
            one for each stretch whose T2 exponent x is not 0, with the phase √(2x) in one wait

        The last rule holds since a Gaussian phase of the width √(2x) leaves exp(−x).
        """
        times_ns = cycle.times_ns
        waits_s = 1e-9 * np.diff(times_ns, prepend=times_ns[0])
        parts = [np.zeros((1, 2, len(times_ns))), self._static[..., None] * waits_s]
        parts += [_line_steps(line, times_ns) for line in self._lines]
        for each, exponent in zip(stretches, exponents.tolist(), strict=True):
            if exponent:
                # In the last wait, so that no pulse can undo any of it.
                parts.append(own := np.zeros((1, 2, len(times_ns))))
                own[0, each.qubit, np.flatnonzero(each.signs)[-1]] = math.sqrt(2 * exponent)
        return np.concatenate(parts)


def _line_steps(line: HeardLine, times_ns: Array) -> Array:
    """The phase that one line of the sample puts into each wait, (numbers, 2 qubits, slices).

    The qubits' complex amplitudes have the covariance κ² [[η11, z], [z*, η22]] with z = η_sym + i
    η_anti. Its two eigenvectors, scaled to a, are independent modes. A mode and a frequency ω with
    the share w of the line give a √w ∫ exp(iωt) dt. The real and the imaginary part of that each
    get one normal number.

    The frequencies and their shares are the `windowed_line_nodes` for the time from the first slice
    to the last. A Lorentzian is followed for as many lobes of the filter as there are slices, up to
    _MOST_LOBES. Any negative eigenvalue or share counts as 0.
    """
    first, second, symmetric, antisymmetric = line.power
    cross = symmetric + 1j * antisymmetric
    powers, modes = np.linalg.eigh(np.array([[first, cross], [cross.conjugate(), second]]))
    amplitudes = (modes * np.sqrt(np.maximum(powers, 0))).T  # (2 modes, 2 qubits)
    duration_s = 1e-9 * np.ptp(times_ns)
    lobes = min(len(times_ns), _MOST_LOBES)
    offsets, shares = windowed_line_nodes(line.linewidth_kHz, line.shape, duration_s, lobes)
    waves = np.sqrt(np.maximum(shares, 0))[:, None] * wave_integrals(times_ns, line.rate + offsets)
    # The axes are (modes, frequencies, qubits, slices), of which the first two are then merged.
    steps = (amplitudes[:, None, :, None] * waves[:, None]).reshape(-1, 2, len(times_ns))
    return np.concatenate([steps.real, steps.imag])


def _nodes(collected: Array) -> _Nodes:
    """Values of the normal numbers (trials, numbers), with weights that average over them.

    `collected` (stretches, numbers) is each stretch's phase per number, in radians. Its singular
    value decomposition U s Vᵀ gives the principal axes V, which alone reach the result. One
    standard deviation along an axis gives the phase s in quadrature, and at most s Σ|U| if the
    stretches' phases add up. An axis is large if the first exceeds _SMALL_PHASE, or the second
    _SMALL_TOTAL. The large axes get the first of these that is possible:

        the fine `_grid`, for at most _MOST_FINE_AXES
        the coarse `_grid`
        `_scattered` points

    All other directions get `_small_parts`. If two or more small axes exceed _NEGLIGIBLE_PHASE,
    each point of a grid is repeated for each of the _SIGN_SETS. Every point is then taken twice,
    with opposite signs of its small part, so that odd orders cancel. The weights add up to 1.
    """
    of_stretches, sizes, axes = np.linalg.svd(collected, full_matrices=False)
    most_phase = sizes * np.abs(of_stretches).sum(axis=0)
    is_large = (sizes > _SMALL_PHASE) | (most_phase > _SMALL_TOTAL)
    large = axes[is_large]
    sets = len(_SIGN_SETS) if np.count_nonzero(sizes[~is_large] > _NEGLIGIBLE_PHASE) > 1 else 1
    grid = _grid(most_phase[is_large], _FINE_GRID) if len(large) <= _MOST_FINE_AXES else None
    if (grid := grid or _grid(most_phase[is_large], _COARSE_GRID)) is None:
        grid = _scattered(len(large))
        sets = 1
    points = np.repeat(grid.points, sets, axis=0)
    weights = np.repeat(grid.weights, sets, axis=0)
    rest = _small_parts(axes, sizes, ~is_large, len(grid.points), sets)
    normals = np.concatenate([points @ large + rest, points @ large - rest])
    return _Nodes(normals, np.tile(weights, 2) / (2 * weights.sum()))


def _small_parts(axes: Array, sizes: Array, is_small: Array, points: int, sets: int) -> Array:
    """The normal numbers' part outside the large axes, shape (points × sets, numbers).

    `axes` (axes, numbers) holds all principal axes V, and `sizes` their phases s in falling order.
    A small axis gets ±a with cos(as) = exp(−s²/2), which is the Gaussian's own mean of that cosine.
    Here s is at least _LEAST_PHASE. The signs are random, but with several sets the largest small
    axes, up to one for each set, take theirs from the columns of _SIGN_SETS.

    The directions outside all principal axes get a vector r of random signs, less its projection on
    those axes. So the result is r − r Vᵀ V + Σ ±a × small axis.
    """
    rng = stream(_SIGNS_SEED)
    small = axes[is_small]
    signs = rng.choice([-1.0, 1.0], (points * sets, len(small)))
    if sets > 1:
        signs[:, :sets] = np.tile(_SIGN_SETS, (points, 1))[:, : len(small)]
    phases = np.maximum(sizes[is_small], _LEAST_PHASE)
    rest = rng.choice([-1.0, 1.0], (points * sets, axes.shape[1]))
    along_small = (signs * np.arccos(np.exp(-(phases**2) / 2)) / phases) @ small
    return rest + (along_small - rest @ axes.T @ axes)


def _scattered(axes: int) -> _Nodes:
    """Normal points of equal weight, from a scrambled Sobol sequence (quasi-Monte Carlo)."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    rng = stream(_SOBOL_SEED)
    even = qmc.Sobol(min(axes, _MOST_SOBOL_AXES), seed=rng).random(_MOST_NODES)
    points = np.hstack([ndtri(even), rng.standard_normal((_MOST_NODES, axes - even.shape[1]))])
    return _Nodes(points, np.ones(_MOST_NODES))


def _grid(phases: Array, grid: _Grid) -> _Nodes | None:
    """Points x within a ball, with the weights exp(−x²/2); None if there would be too many.

    `phases` (axes,) is the most that one standard deviation along each axis gives, in radians.

    Along each axis the points are the multiples of 2π/(phase + margin) within ±reach. It is too
    many if there are more than _MOST_GRID_AXES, or that box has more than _MOST_NODES points. The
    ball has the radius reach + _REACH_PER_AXIS × axes. The weights are not normalised.
    """
    spacings = 2 * np.pi / (phases + grid.margin)
    each_side = np.floor(grid.reach / spacings)
    if len(phases) > _MOST_GRID_AXES or np.prod(2 * each_side + 1) > _MOST_NODES:
        return None
    points = np.zeros((1, 0))
    for spacing, count in zip(spacings, each_side, strict=True):
        along = spacing * np.arange(-count, count + 1)
        points = np.column_stack([np.repeat(points, len(along), 0), np.tile(along, len(points))])
    squares = np.sum(points**2, axis=1)
    inside = squares < (grid.reach + _REACH_PER_AXIS * len(phases)) ** 2
    return _Nodes(points[inside], np.exp(-squares[inside] / 2))
