"""Trials in which a lab knows less than it says. The data come from the bench of `lab`."""

import dataclasses

import numpy as np
from lab import FIELDS, TAU_NS_MT, Lab, normalised, point, random_place, real_pair, tilted
from support import edited

import magloc_core as ml
from magloc_core.model.geometry import normal_pair
from magloc_core.model.measurements import COHERENCES, Settings, Sweep, relabelled
from magloc_core.model.schema import replaced, value_at
from magloc_core.model.typical import typical_errors
from magloc_core.planning.advice import advise_on
from magloc_resources import EXAMPLES


def _moved_values(value, kind, error):
    """For each component, the value moved either way."""
    if kind == "direction":
        along = normalised(value)
        steps = np.tan(np.radians(error)) * normal_pair(along)
        return [(along + step, along - step) for step in steps]
    if kind == "position_nm":
        return [(value + step, value - step) for step in error * np.eye(3)]
    return [(value + error, value - error) if value >= error else (value + error,)]


def refit_shifts(rng):
    """By key: the shift that MagLoc tells, and that of refits with the value moved."""
    experiment = edited(real_pair(), source__linewidth_kHz=rng.choice([0, 2]))
    data = Lab([point(random_place(rng), 1000, experiment.source.linewidth_kHz)]).measure(rng)
    result, found = ml.locate(experiment, data, False), {}
    for key, told in result.sensitivity.items():
        path, squares = experiment.physical_paths[key], 0
        for values in _moved_values(value_at(experiment, path), path[-1], told.typical_error):
            refits = (ml.locate(replaced(experiment, path, v), data, False) for v in values)
            places = np.array([refit.candidates[0].position_nm for refit in refits])
            squares += np.sum((places - result.candidates[0].position_nm) ** 2) / len(values)
        found[key] = told.shift_nm, np.sqrt(squares)
    return found


def new_experiment_trial(rng, is_all_drawn=True):
    """What File ▸ New gives, the truth, and coherences from perfect pulses."""
    experiment = ml.load_experiment(EXAMPLES / "starter.toml")
    truth, directions = random_place(rng) + np.array([3, 0, 0]), experiment.field_directions
    linewidth_kHz = next(x for x in rng.normal(1, 1, 100) if x > 0)
    lab = Lab(
        [point(truth, rng.normal(1000, 100), linewidth_kHz)],
        qubits_nm=[(0, 0, 0), rng.normal((6, 0, 0), 0.2 * is_all_drawn)],
        directions=[tilted(b, 1.0 * is_all_drawn, rng) for b in directions],
        strengths_mT=[field.strength_mT for field in experiment.fields],
        t2_us=rng.normal(400, 60, 2),
        pulse_ns=40,
    )
    rows = lab.protocol(is_tuned=True)
    rows = dataclasses.replace(rows, pulses=8 * np.maximum(rows.pulses // 12, 1))
    return experiment, truth, lab.measure(rng, settings=rows)


def sweep_files(rng, points=21, noise=0.02):
    """The protocol's 18 sweeps in three fields of one strength."""
    lab, files = Lab([point(random_place(rng))]), []
    rows = lab.protocol(is_tuned=True)[::2]
    for field, code, pulses, tau_ns, shift_deg in zip(*rows.columns()[:5], strict=True):
        taus_ns = tau_ns * (1 + np.linspace(-4, 4, points) / pulses)
        value = lab.coherences(Settings.of(field, code, pulses, taus_ns, shift_deg))
        sweep = Sweep(
            tau_ns=taus_ns,
            value=rng.normal(value, noise),
            error=np.full(points, noise),
            field=int(field),
            coherence=COHERENCES[code],
            pulses=int(pulses),
            shift_deg=float(shift_deg),
            origin=f"run{len(files) + 1:02}.csv",
        )
        files.append(sweep)
    return edited(real_pair(), source__radius_nm=0), tuple(files)


def mislabelled(rng, files):
    """One file's index, the change that mends it, and all files with that one spoilt."""
    index = int(rng.integers(len(files)))
    sweep, is_local = files[index], files[index].coherence in ("q1", "q2")
    name = ("field", "coherence", "shift_deg")[rng.integers(2 if is_local else 3)]
    others = {
        "field": (1, 2, 3),
        "coherence": COHERENCES[:2] if is_local else COHERENCES[2:],
        "shift_deg": (0.0, 90.0),
    }[name]
    wrong = rng.choice([each for each in others if each != getattr(sweep, name)]).item()
    spoilt = (*files[:index], relabelled(sweep, {name: wrong}), *files[index + 1 :])
    return index, {name: getattr(sweep, name)}, spoilt


ADVICE_CASES = ("exact values", "typical errors", "fields 2° and 2% off, with lines")


def advice_trial(rng, case):
    """The error now, the promised one, and the one after a lab has done as advised."""
    experiment, is_lined = edited(real_pair(), source__radius_nm=0), case == ADVICE_CASES[2]
    truth, off_deg = random_place(rng), {ADVICE_CASES[0]: 0, ADVICE_CASES[1]: 1}.get(case, 2)
    lab = Lab([point(truth)], directions=[], strengths_mT=[])

    def set_field(direction, strength_mT):
        lab.directions.append(tilted(direction, off_deg, rng))
        lab.strengths_mT.append(strength_mT * rng.normal(1, 0.02 * is_lined))

    def with_lines(experiment, index):
        lines = rng.normal(lab.odmr_MHz(index), 0.1)
        experiment = replaced(experiment, ("fields", index, "odmr_MHz"), lines)
        return ml.model.with_doubtful_field(experiment, index)

    for index, direction in enumerate(FIELDS):
        set_field(direction, 10)
        experiment = with_lines(experiment, index) if is_lined else experiment
    if case != ADVICE_CASES[0]:
        errors = typical_errors(experiment) | {"qubit.1.position_nm": 0, "qubit.2.position_nm": 0}
        experiment = experiment.with_uncertainties(errors)
        lab.sample = [point(truth, rng.normal(1000, 100), abs(rng.normal()))]
        lab.t2_us = rng.normal(400, 60, 2)
    first = lab.measure(rng, 2, lab.protocol(is_tuned=True)[::2])
    advice = advise_on(ml.locate(experiment, first), lab_time_s=600)
    number, tau_ns = advice.field or 4, advice.tau_ns
    if advice.field is None:
        experiment = experiment.with_field(advice.new_field)
        set_field(advice.field_direction, advice.strength_mT)
        if any(notice.code == "measure_lines" for notice in advice.warnings):
            experiment, tau_ns = with_lines(experiment, 3), TAU_NS_MT / lab.strengths_mT[3]
    code = COHERENCES.index(advice.coherence)
    row = Settings.of(number, code, advice.pulses, tau_ns, advice.shift_deg, shots=advice.shots)
    # The first rows' errors have told MagLoc what this lab's shots are worth.
    worth = np.median(
        first.error / ml.physics.readout.standard_errors(experiment, first.settings, first.value)
    )
    value = lab.coherences(row)
    error = worth * ml.physics.readout.standard_errors(experiment, row, value)
    second = dataclasses.replace(first, settings=row, value=rng.normal(value, error), error=error)
    result = ml.locate(experiment, ml.Measurements((first, second)))
    after_nm = np.linalg.norm(result.candidates[0].error_nm or np.inf)
    return advice.error_now_nm, advice.error_after_nm, after_nm
