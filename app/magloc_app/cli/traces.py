"""The commands that fit one NV's traces."""

import dataclasses
import json
from argparse import Namespace
from typing import Any

import magloc_core as ml
from magloc_app.cli.common import read_options_of, show
from magloc_core.files import (
    read_sweeps_of_one_nv,
)
from magloc_core.model import (
    DepthSetup,
    Notice,
    Oil,
    Sweep,
    naming,
    params_of,
    replaced,
)
from magloc_core.physics import species_marks
from magloc_core.solve import nitrogen_dips, with_facts_of


def _require_pulses(sweep: Sweep) -> None:
    if sweep.pulses is None and sweep.other_kind is not None:
        raise ml.InputError(sweep.other_kind.message.rstrip("."))
    if sweep.pulses is None and sweep.pulse_counts is None:
        offer = (
            f"; its metadata suggest {sweep.suggested_pulses}, but can be stale"
            if sweep.suggested_pulses
            else ""
        )
        raise ml.InputError(f"does not say how many π pulses were used: give --pulses N{offer}")


def depth_command(options: Namespace) -> None:
    reading = read_options_of(options)
    has_more_counts = len(options.pulses or ()) > len(options.sweeps)  # than there are files
    read = ml.read_sweeps if has_more_counts else read_sweeps_of_one_nv
    sweeps = [sweep for path in options.sweeps for sweep in read(path, reading)]
    for sweep in sweeps:
        if not options.pulses:
            with naming(sweep.origin):
                _require_pulses(sweep)
    setup = {name: getattr(options, name) for name in params_of(DepthSetup)}
    setup = {name: value for name, value in setup.items() if value is not None}
    oil = Oil()
    if options.experiment:
        experiment = ml.load_experiment(options.experiment)
        setup, oil = experiment.depth.to_dict() | setup, experiment.oil
        is_only = len({field.strength_mT for field in experiment.fields}) == 1
        numbered = (replaced(s, ("field",), s.field or (1 if is_only else None)) for s in sweeps)
        sweeps = [with_facts_of(experiment, sweep) for sweep in numbered]
    density = oil.density_per_nm3 if options.density is None else options.density
    density_err = options.density_err or oil.density_err_per_nm3
    result = ml.fit_depth(sweeps, options.pulses, density, density_err, **setup)
    if options.density is None and not options.experiment:
        notice = Notice(
            "assumed", f"The density is taken as {density:g} per nm³; give --density if it is not."
        )
        result = dataclasses.replace(result, warnings=(*result.warnings, notice))
    show(result, options)


def inspect_command(options: Namespace) -> None:
    """With several files, the JSON's own keys describe the first, and `files` has them all."""
    found = {path: ml.inspect(path, read_options_of(options)) for path in options.sweeps}
    if not options.json:
        print(
            "\n\n".join(f"{path}\n" * (len(found) > 1) + str(each) for path, each in found.items())
        )
        return
    entries = [{"origin": str(path)} | each.to_dict() for path, each in found.items()]
    print(json.dumps(entries[0] | ({"files": entries} if entries[1:] else {}), indent=2))


def fit_command(options: Namespace) -> None:
    """With several sweeps, the JSON's own keys describe the first, and `sweeps` has them all."""
    if options.field_mT is not None and not 0 < options.field_mT < 1e6:
        raise ml.InputError(f"--field-mT: must be above 0, not {options.field_mT:g}")
    entries, texts = [], []
    for path in options.sweeps:
        for sweep in ml.read_sweeps(path, read_options_of(options)):
            with naming(path):
                entry, text = _fitted(sweep, options)
            entries.append({"origin": sweep.origin, **entry})
            texts.append(text)
    if not options.json:
        names = [(f"{entry['origin']}\n" if len(entries) > 1 else "") for entry in entries]
        print("\n\n".join(map(str.__add__, names, texts)))
        return
    first = {key: value for key, value in entries[0].items() if key != "origin"}
    if len(entries) > 1:
        message = (
            f"These keys describe the first of {len(entries)} sweeps. See 'sweeps', or give "
            "--trace."
        )
        first |= {
            "warnings": [*first["warnings"], Notice("assumed", message).to_dict()],
            "sweeps": entries,
        }
    print(json.dumps(first, indent=2, allow_nan=False))


def _fitted(sweep: Sweep, options: Namespace) -> tuple[dict[str, Any], str]:
    if options.pulses is None:
        _require_pulses(sweep)
    sweep = dataclasses.replace(sweep, field_mT=options.field_mT or sweep.field_mT)
    fit = ml.fit_dip(
        sweep,
        options.pulses,
        fit_linewidth=options.linewidth,
        harmonic=options.harmonic,
        line=options.line,
    )
    known = dataclasses.replace(sweep, nitrogen=options.nitrogen or sweep.nitrogen)
    own = nitrogen_dips(known, [dip.resonance_tau_ns for dip in fit.dips])
    fit = dataclasses.replace(fit, warnings=(*own, *fit.warnings))
    if options.field_mT is None:
        return fit.to_dict(), str(fit)
    tau_ns = sweep.with_pulses(options.pulses or sweep.pulses or 1).tau_ns
    marks = species_marks(options.field_mT, tau_ns.min(), tau_ns.max())
    listing = ", ".join(f"{name} at {tau_ns:.1f} ns" for tau_ns, name in marks) or "no nucleus"
    entry = fit.to_dict() | {"marks": [{"tau_ns": tau_ns, "name": name} for tau_ns, name in marks]}
    return entry, f"{fit}\nIn this range: {listing}."
