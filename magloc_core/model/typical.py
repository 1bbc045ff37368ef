"""The values that a lab seldom knows exactly, and how far off they typically are."""

from magloc_core.model.experiment import SPINS, Experiment

_SPINS_SHARE, _T2_SHARE = 0.10, 0.15
_FIELD_DEG, _QUBIT_NM, _LINEWIDTH_KHZ = 1.0, 0.2, 1.0


def typical_errors(experiment: Experiment) -> dict[str, float]:
    """Standard errors, by the keys of [uncertain], for such values of which nothing is said."""
    errors = {SPINS: _SPINS_SHARE * experiment.source.spins, "source.linewidth_kHz": _LINEWIDTH_KHZ}
    if experiment.seeks_electron:  # which has no count and no line, and whose rows have no T2
        errors = {}
    for number, qubit in enumerate(experiment.qubits, 1):
        if qubit.t2_us is not None and not experiment.seeks_electron:
            errors[f"qubit.{number}.t2_us"] = _T2_SHARE * qubit.t2_us
        is_origin = number == 1 and not any(qubit.position_nm)  # which defines the frame
        if experiment.sensor is None and not is_origin:
            errors[f"qubit.{number}.position_nm"] = _QUBIT_NM
    for number, field in enumerate(experiment.fields, 1):
        if field.odmr_MHz is None:
            errors[f"field.{number}.direction"] = _FIELD_DEG
    doubted = {*experiment.uncertainties, *experiment.free_keys, *experiment.exact_keys}
    return {key: float(f"{error:.6g}") for key, error in errors.items() if key not in doubted}


def with_typical_errors_following(before: Experiment, after: Experiment) -> Experiment:
    """After an edit, with each error that was the typical one made typical of its new value."""
    old, new = (
        typical_errors(each.with_uncertainties(dict.fromkeys(each.uncertainties)))
        for each in (before, after)
    )
    kept = (key for key, each in after.uncertainties.items() if each.error == old.get(key, -1))
    return after.with_uncertainties({key: new[key] for key in kept if key in new})
