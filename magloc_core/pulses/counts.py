"""Photon counts and their references become coherences with errors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice, Progress, naming
from magloc_core.model.corrections import as_meant, corrections_of
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import CountTable, Settings
from magloc_core.model.programs import Branch, Program
from magloc_core.model.wording import listed, short
from magloc_core.physics.conditions import field_conditions
from magloc_core.physics.light import Light
from magloc_core.pulses.programmer import Programmer, field_index_of, require_field_index
from magloc_core.pulses.reading import flipped_by, layout_of, reference_weights

_IMPOSSIBLE_SIGMAS = 6.0  # so many that shot noise all but never gets a file refused
_CLEAR_STEP_SIGMAS = 3  # a step nearer to 0 than this cannot be divided by
_SLACK = 0.35  # of one NV's step, for NVs that differ and references that flip imperfectly
_MOST_DETUNING_MHZ = 5.0  # beyond the hyperfine splitting, so the tone is for another line
_LEAST_BACKGROUND = 0.05  # with less, the pulses are taken not to suit the stated pair
_NO_INFORMATION = 10.0  # as the error of a ratio, which lies between −1 and 1
_LIGHT_PRIOR = 0.5  # the relative error of the stated light
_LEAST_STEP = 1e-3  # of the pair's light; it keeps a fitted step positive
_MOST_FIELD_NUMBER = 1e6  # a larger label is not taken for a field's number


class _Coherence(NamedTuple):
    value: float
    error: float


def count_table(programs: Sequence[Program], origin: str, simulated: bool = False) -> CountTable:
    """A row for each program with weighted branches, with the value and error of `_coherence`.

    Every branch must have counts, and a run's corrections are first undone. A program with no
    references of its own shares those of the others in its field.

    A row's field is the program's label "field", if that is a whole number between 0 and
    _MOST_FIELD_NUMBER. Otherwise the distinct field vectors are numbered from 1 as they appear. Its
    shots are those of the weighted branches.

    A row is switched off if its label "use" is false, or, with a notice, if its echo is too faint
    to divide by. A file with no weighted branch is refused.
    """
    for number, program in enumerate(programs, 1):
        for index, branch in enumerate(program.branches, 1):
            with naming(f"program {number}: branch {index}"):
                _check_counted(branch)
    programs = list(programs)
    for index, program in enumerate(programs):
        with naming(f"program {index + 1}"):
            programs[index] = as_meant(program)
    fields = list(dict.fromkeys(program.field_mT for program in programs))
    whole = []  # the programs, each with its references
    numbers = []
    rows = []
    values = []
    for number, program in enumerate(programs, 1):
        if not any(branch.weight for branch in program.branches):
            continue
        with naming(f"program {number}"):
            whole.append(program := _with_references(program, programs))
            numbers.append(number)
            values.append(_coherence(program))
            field = fields.index(program.field_mT) + 1
            label = program.other_keys.get("field")
            if isinstance(label, int) and 0 < label < _MOST_FIELD_NUMBER:
                field = int(label)
            shots = sum(branch.shots for branch in program.branches if branch.weight)
            rows.append(layout_of(program).settings(field, shots))
    if not rows:
        raise InputError(
            "no branch has a 'weight', which says how its light enters a coherence. "
            "The lab must pass every key back"
        )
    value, error = np.array(values).T
    faint = np.flatnonzero(error == _NO_INFORMATION).tolist()
    notices = []
    if faint:
        message = (
            f"Without the radio, the echo of program {listed([numbers[k] for k in faint], 6)} is "
            "too faint to divide by, so that is switched off. It needs more shots."
        )
        notices.append(Notice("faint_echo", message))
    return CountTable(
        settings=Settings.joined(rows),
        value=value,
        error=error,
        programs=tuple(whole),
        numbers=np.array(numbers),
        origin=origin,
        simulated=simulated,
        rows_off=frozenset(k for k, p in enumerate(whole) if p.other_keys.get("use") is False)
        | set(faint),
        notices=tuple(notices),
    )


def _check_counted(branch: Branch) -> None:
    if branch.counts is None:
        raise InputError(
            "'counts' is missing: the photons from both NVs, over all its shots. If a program was "
            "not played, remove it from the file"
        )
    if branch.shots == 0 and (branch.weight or branch.counts):
        raise InputError("shots: is 0, so it was not played")


def _with_references(program: Program, programs: Sequence[Program]) -> Program:
    """The program, with the references of others in its field if it has none of its own."""
    if reference_weights(program).any():
        return program
    if program.has_radio:
        raise InputError(
            "its references are missing. Each weighted branch needs a twin with no weight, which "
            "has the same pulses but for the radio's"
        )
    shared = {
        branch.identity: branch
        for other in (program, *programs)
        if (other.field_mT, other.frequency_MHz, other.shape)
        == (program.field_mT, program.frequency_MHz, program.shape)
        for branch in other.branches
        if flipped_by(branch, other.frequency_MHz) is not None
    }
    own = [branch for branch in program.branches if branch.identity not in shared]
    program = replace(program, branches=(*own, *shared.values()))
    if not reference_weights(program).any():
        raise InputError(
            "its references are missing. In its field it needs a branch with no pulses, and one "
            "with a π pulse for each NV that it uses"
        )
    return program


def light_of(program: Program) -> tuple[Array, Array]:
    """Each branch's photons a shot, counts/shots, and their Poisson error √counts/shots."""
    counts = np.array([branch.counts for branch in program.branches], dtype=float)
    shots = np.array([max(branch.shots, 1) for branch in program.branches], dtype=float)
    return counts / shots, np.sqrt(np.maximum(counts, 1)) / shots


def _coherence(program: Program) -> _Coherence:
    """The coherence W = Σ w L / S, and its standard error.

    A branch has the weight w, N shots, and the light L ± σ in photons a shot. S ± σ_S is one NV's
    step from bright to dark, from the references. With q sensing qubits, the variance is

        [Σ (w σ)² + (W σ_S)²] / S²  +  (1 − W²) (q²/4) Σ w²/N  +  excess²

    These are the photons' shot noise, the spins' projection noise, and any scatter between repeats.

    1 − W² is taken as 0 if noise makes it negative.

    S must exceed _CLEAR_STEP_SIGMAS × σ_S. If it does not, a program with radio pulses gives
    0 ± _NO_INFORMATION, and any other is refused. A program without radio pulses must also pass
    `_check_possible`.
    """
    weights = np.array([branch.weight for branch in program.branches])
    light, error = light_of(program)
    references = reference_weights(program)
    step = float(references @ light)
    step_error = float(np.linalg.norm(references * error))
    if program.has_radio and not step > _CLEAR_STEP_SIGMAS * step_error:
        return _Coherence(0.0, _NO_INFORMATION)
    if not step > _CLEAR_STEP_SIGMAS * step_error:
        dark = references.argmin()
        bright = references.argmax()
        raise InputError(
            f"branch {dark + 1}: the dark reference has {short(light[dark])} photons a shot, and "
            f"the bright one {short(light[bright])} ± {short(error[bright], 2)}. With no clear "
            "contrast there is no coherence. Check that the counts are totals over all shots, and "
            "that the references are not swapped. Else check the pulses, or take more shots"
        )
    if not program.has_radio:
        _check_possible(weights != 0, light, error, references, step, step_error)
    value = weights @ light / step
    qubits = len(layout_of(program).sensing)
    shots = np.array([max(branch.shots, 1) for branch in program.branches], dtype=float)
    projection = max(1 - value**2, 0) * qubits**2 / 4 * np.sum(weights**2 / shots)
    of_photons = (np.sum((weights * error) ** 2) + (value * step_error) ** 2) / step**2
    excess = corrections.excess_err if (corrections := corrections_of(program)) else 0.0
    return _Coherence(value, float(np.sqrt(of_photons + projection + excess**2)))


def _check_possible(
    is_weighted: Array,
    light: Array,
    error: Array,
    references: Array,
    step: float,
    step_error: float,
) -> None:
    """Refuses a weighted branch that is brighter than two bright NVs, or darker than two dark.

    Its light L ± σ must lie between bright − 2S and bright, where S ± σ_S is one NV's step:

        |L − (bright − S)| ≤ S + _SLACK × S + _IMPOSSIBLE_SIGMAS × √(σ² + (2σ_S)²)

    `bright` is the weighted mean light of the bright references, which are those with a positive
    weight in `references`. The arrays have the shape (branches,), and light is in photons a shot.
    """
    brights = np.maximum(references, 0)
    bright = brights @ light / brights.sum()
    margin = _SLACK * step + _IMPOSSIBLE_SIGMAS * np.hypot(error, 2 * step_error)
    is_impossible = is_weighted & (np.abs(light - (bright - step)) > step + margin)
    if is_impossible.any():
        index = int(is_impossible.argmax())
        raise InputError(
            f"branch {index + 1}: {short(light[index])} photons a shot is impossible beside the "
            f"references, which allow {short(max(bright - 2 * step, 0))} to {short(bright)}. "
            "Check its counts and its shots, and that the NVs stayed in focus"
        )


def shared_reference_errors(programs: Sequence[Program], value: Array) -> Array:
    """How one standard error of each reference that several rows share moves each row.

    A row is W = signal / S with the step S = Σ r L, so a reference's error σ moves it by −W r σ /
    S. `value` is W, shape (rows,). The result has the shape (rows, references).

    Two references are the same if their field and `Branch.identity` are. One that moves only a
    single row has no column.
    """
    columns: dict[tuple[object, ...], Array] = {}
    for row, program in enumerate(programs):
        light, error = light_of(program)
        references = reference_weights(program)
        moves = -value[row] * references * error / (references @ light)
        for index in np.flatnonzero(references):
            key = (program.field_mT, *program.branches[index].identity)
            columns.setdefault(key, np.zeros(len(programs)))[row] += moves[index]
    shared = [column for column in columns.values() if np.count_nonzero(column) > 1]
    return np.reshape(shared, (len(shared), len(programs))).T


def measured_light(experiment: Experiment, programs: Sequence[Program]) -> Light:
    """The light in zero field that the programs' references show, for planning.

    The unknowns are the pair's bright light B and each NV's step s_q, in photons a shot. They are
    fitted by weighted least squares to these equations:

        (B, s₁, s₂) = the stated values, each with the relative error _LIGHT_PRIOR
        B = L_bright, for each program's first bright reference
        Σ_q s_q k_q = L_bright − L_dark, for each dark reference, over the NVs q that it flips

    Here k_q is the share of the contrast that the program's field leaves, and each light L has its
    Poisson error. A program is skipped if it has no bright reference, or is in none of the
    experiment's fields. B is then split between the NVs in the stated ratio, and each step is kept
    between _LEAST_STEP × B and B/2.
    """
    stated = Light.of(experiment)
    contrast = field_conditions(experiment).contrast
    # Each equation is divided by its error. Its coefficients are those of (B, s₁, s₂).
    guess = np.array([stated.bright.sum(), *stated.full_steps])
    rows = [np.diag(1 / (_LIGHT_PRIOR * guess))]
    values = [np.full(3, 1 / _LIGHT_PRIOR)]
    for program in programs:
        kinds = [flipped_by(branch, program.frequency_MHz) for branch in program.branches]
        if frozenset() not in kinds or (index := field_index_of(experiment, program)) is None:
            continue
        photons, error = light_of(program)
        bright = kinds.index(frozenset())  # which flips no NV
        for branch, flipped in enumerate(kinds):
            if flipped:  # against its own bright reference, since the light may drift
                drop_error = np.hypot(error[branch], error[bright])
                is_flipped = np.array([qubit in flipped for qubit in (0, 1)])
                rows.append(np.append(0, is_flipped * contrast[index]) / drop_error)
                values.append((photons[bright] - photons[branch]) / drop_error)
        rows.append(np.array([1, 0, 0]) / error[bright])
        values.append(photons[bright] / error[bright])
    total, *steps = np.linalg.lstsq(np.vstack(rows), np.hstack(values), rcond=None)[0]
    bright_each = stated.bright * total / stated.bright.sum()
    full_steps = np.clip(steps, _LEAST_STEP * total, total / 2)
    return replace(stated, bright=bright_each, full_steps=full_steps)


def played_rows(experiment: Experiment, table: CountTable, progress: Progress) -> Settings:
    """The rows in use, each in its field of the experiment and with what its own pulses do."""
    rows = []
    programmers: dict[int, Programmer] = {}
    for count, row in enumerate(used := np.flatnonzero(table.used).tolist()):
        progress(count / len(used))
        program = table.programs[row]
        with naming(table.origin or "the counts"), naming(f"program {table.numbers[row]}"):
            if (index := require_field_index(experiment, program)) not in programmers:
                programmers[index] = Programmer.of(experiment, index)
            rows.append(_played_row(programmers[index], program))
    return Settings.joined(rows)


def _played_row(programmer: Programmer, program: Program) -> Settings:
    """The program's row. It refuses a program that does not suit the experiment's pair."""
    layout = layout_of(program)
    branch = f"branch {layout.cycle.branch_indices[0] + 1}"
    if bool(layout.bursts) != programmer.experiment.seeks_electron:
        cause = "it has no radio pulses, so it cannot see one electron"
        if layout.bursts:
            cause = 'its radio pulses are for one electron: species = "electron" and spins = 1'
        raise InputError(f"{branch}: {cause}")
    for qubit in (stretch.qubit for stretch in layout.sensing):
        own_MHz = program.frequency_MHz[qubit]
        line_MHz = programmer.pair.lines_MHz[qubit]
        if abs(own_MHz - line_MHz) > _MOST_DETUNING_MHZ:
            raise InputError(
                f"{branch}: it drives NV {qubit + 1} at {own_MHz:.1f} MHz, but in field "
                f"{programmer.number} that NV's line is at {line_MHz:.1f} MHz. Check the qubits' "
                "axes and order, or enter the field's ODMR lines"
            )
    if layout.gate_ns and not programmer.pair.coupling_MHz:
        raise InputError(f"{branch}: its gate needs field {programmer.number}'s pair_coupling_kHz")
    row = programmer.played(program)
    assert row.played is not None
    if row.played["echo" if layout.bursts else "background"][0] < _LEAST_BACKGROUND:
        raise InputError(
            f"{branch}: on this experiment's pair its pulses leave no coherence, even with no "
            "source. Check the nitrogen, the pair's coupling, the pulse shape and the weights' "
            "signs, or switch the row off"
        )
    return row
