"""The sample and T2 as random phases for the player, with weights that average over them.

All of it is Gaussian, so the phases are a matrix times independent normal numbers. Few
combinations of those reach the result: what each stretch collects. The large ones get an even
grid, on which a cosine averages exactly. The small ones get ±1, which is right to second order.
"""

import math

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

_SMALL_PHASE, _SMALL_TOTAL = 0.5, 0.9  # on one path, and on the worst
#: A grid's reach in standard deviations, and its margin in their inverse. The coarse one puts a
#: coherence 0.001 too high, so it serves only where the fine one would be slow.
_FINE_GRID, _COARSE_GRID, _MOST_FINE_AXES = (4.3, 4.7), (3.7, 3.7), 2
_MOST_NODES, _MOST_GRID_AXES = 512, 4
_MOST_FLIPPED_STRETCHES = 6  # a two-qubit row's
_MOST_LOBES = 300
_SIGN_SETS = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])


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
        """The player's `sample`, and each trial's weight."""
        stretches = [each for qubit in (0, 1) for each in stretches_of(cycle, qubit)]
        if not stretches:
            return np.zeros((1, 2, len(cycle.times_ns))), np.ones(1)
        exponents = self._decay_exponents(stretches)
        # Beside electrons, whose trials multiply these, T2 is quicker in their way.
        is_theirs = self._electrons is not None and len(stretches) <= _MOST_FLIPPED_STRETCHES
        steps = self._steps(cycle, stretches, exponents * (not is_theirs))
        collected = np.array([steps[:, each.qubit] @ each.signs for each in stretches])
        normals, weights = _nodes(collected)
        steps = np.tensordot(normals, steps, 1)
        if self._electrons is not None:
            own_steps, own_weights = self._electrons.trials(
                cycle, stretches, np.exp(-exponents * is_theirs)
            )
            steps = (steps[:, None] + own_steps).reshape(-1, *steps.shape[1:])
            weights = np.outer(weights, own_weights).ravel()
        return np.cumsum(steps, axis=2), weights

    def _decay_exponents(self, stretches: list[Stretch]) -> Array:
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
        """The phase in each wait for each independent normal number, (numbers, 2, slices)."""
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
    first, second, symmetric, antisymmetric = line.power
    cross = symmetric + 1j * antisymmetric
    powers, modes = np.linalg.eigh(np.array([[first, cross], [cross.conjugate(), second]]))
    amplitudes = (modes * np.sqrt(np.maximum(powers, 0))).T  # (2 modes, 2 qubits)
    duration_s, lobes = 1e-9 * np.ptp(times_ns), min(len(times_ns), _MOST_LOBES)
    offsets, shares = windowed_line_nodes(line.linewidth_kHz, line.shape, duration_s, lobes)
    waves = np.sqrt(np.maximum(shares, 0))[:, None] * wave_integrals(times_ns, line.rate + offsets)
    steps = (amplitudes[:, None, :, None] * waves[:, None]).reshape(-1, 2, len(times_ns))
    return np.concatenate([steps.real, steps.imag])


def _nodes(collected: Array) -> tuple[Array, Array]:
    """Normal numbers (trials, numbers) and weights, from each stretch's phase per number."""
    paths, sizes, axes = np.linalg.svd(collected, full_matrices=False)
    most_phase = sizes * np.abs(paths).sum(axis=0)
    is_large = (sizes > _SMALL_PHASE) | (most_phase > _SMALL_TOTAL)
    large, small, rng = axes[is_large], axes[~is_large], stream(6)
    sets = len(_SIGN_SETS) if np.count_nonzero(sizes[~is_large] > 0.05) > 1 else 1
    grid = _grid(most_phase[is_large], *_FINE_GRID) if len(large) <= _MOST_FINE_AXES else None
    if (grid := grid or _grid(most_phase[is_large], *_COARSE_GRID)) is None:
        grid, sets = _scattered(len(large)), 1
    points, weights = (np.repeat(each, sets, axis=0) for each in grid)
    signs = rng.choice([-1.0, 1.0], (len(points), len(small)))
    if sets > 1:  # at every point, the largest of them are uncorrelated
        signs[:, :sets] = np.tile(_SIGN_SETS, (len(grid[0]), 1))[:, : len(small)]
    own = np.maximum(sizes[~is_large], 1e-3)
    rest = rng.choice([-1.0, 1.0], (len(points), axes.shape[1]))
    rest += (signs * np.arccos(np.exp(-(own**2) / 2)) / own) @ small - rest @ axes.T @ axes
    normals = np.concatenate([points @ large + rest, points @ large - rest])
    return normals, np.tile(weights, 2) / (2 * weights.sum())


def _scattered(axes: int) -> tuple[Array, Array]:
    from scipy.special import ndtri
    from scipy.stats import qmc

    rng = stream(7)
    even = qmc.Sobol(min(axes, 64), seed=rng).random(_MOST_NODES)
    points = np.hstack([ndtri(even), rng.standard_normal((_MOST_NODES, axes - even.shape[1]))])
    return points, np.ones(_MOST_NODES)


def _grid(phases: Array, reach: float, margin: float) -> tuple[Array, Array] | None:
    """Points within a ball, and their weights; None if there would be too many."""
    spacings = 2 * np.pi / (phases + margin)
    halves = np.floor(reach / spacings)
    if len(phases) > _MOST_GRID_AXES or np.prod(2 * halves + 1) > _MOST_NODES:
        return None
    points = np.zeros((1, 0))
    for spacing, half in zip(spacings, halves, strict=True):
        along = spacing * np.arange(-half, half + 1)
        points = np.column_stack([np.repeat(points, len(along), 0), np.tile(along, len(points))])
    squares = np.sum(points**2, axis=1)
    inside = squares < (reach + 0.25 * len(phases)) ** 2
    return points[inside], np.exp(-squares[inside] / 2)
