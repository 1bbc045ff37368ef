"""Setups and small helpers that many tests share."""

import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import magloc_core as ml
from magloc_core.model.control import Control
from magloc_core.model.field import Field
from magloc_core.model.geometry import from_angles
from magloc_core.model.measurements import FactorTable
from magloc_core.model.procedure import Scan, Simulation, View
from magloc_core.model.qubit import Qubit
from magloc_core.model.sample import Coupling, Source
from magloc_core.model.schema import replaced
from magloc_core.pulses import catalogue, pair, player, remainder, response
from magloc_core.pulses.pair import pair_in
from magloc_core.simulation.protocol import relative_errors

DATA = Path(__file__).parent / "data"
CASE = DATA / "case"


def case():
    """An NV pair and 1,000 protons at (2, 3, 6) nm, with results computed apart from MagLoc."""
    return ml.load_experiment(CASE / "experiment.toml")


def edited(experiment, **changes):
    """`edited(e, source__spins=5, qubits__0__axis=(0, 0, 1))`."""
    for name, value in changes.items():
        path = tuple(int(step) if step.isdigit() else step for step in name.split("__"))
        experiment = replaced(experiment, path, value)
    return experiment


def with_fields(experiment, *directions):
    return dataclasses.replace(experiment, fields=tuple(Field(d, 20) for d in directions))


def factor_table(experiment, position_nm, noise=0.0, rng=None):
    eta = ml.attenuation_factors(experiment, position_nm)
    error = relative_errors(eta, noise) if noise else None
    if noise:
        eta = eta + error * rng.standard_normal(eta.shape)
    return FactorTable(field=np.arange(1, len(eta) + 1), value=eta, error=error)


def miss_nm(result, truth_nm):
    """How far the nearest candidate is from the truth."""
    return min(np.linalg.norm(np.subtract(c.position_nm, truth_nm)) for c in result.candidates)


def codes(result):
    return {notice.code for notice in result.warnings}


def scan_experiment(seed=0, law="dipole", nv_axes=False, views=None, **scan):
    """A source 10 |d| high, at a random place and of a random strength; reads of error 0.02."""
    rng = np.random.default_rng(seed)
    axes = [(1, 1, 1), (-1, -1, 1)] if nv_axes else [(0, 0, 1)] * 2
    x, y = rng.uniform(-3, 3, 2)
    spins = {"pseudodipolar": 1e5, "quartic": 3e7}.get(law, 3e5)
    views = views or (View(), View(tilt_deg=35.0, centre_nm=(-5.7, 0, 1.8)))
    return ml.Experiment(
        qubits=(Qubit((-0.5, 0, 0), axes[0]), Qubit((0.5, 0, 0), axes[1])),
        fields=(Field((0, 0, 1), 10),),
        source=Source(spins=spins * 10 ** rng.uniform(-0.5, 1), position_nm=(x, y, 10)),
        coupling=Coupling(law),
        simulation=Simulation(seed=seed),
        scan=Scan(views=views, **scan),
    )


def quartic_law(offsets_nm, axes):
    distance = np.linalg.norm(offsets_nm, axis=1, keepdims=True)
    return (
        axes - 2.2 * np.sum(offsets_nm * axes, 1, keepdims=True) * offsets_nm / distance**2
    ) / distance**4


def pdb_text(models=1, hydrogens=True):
    rng, lines = np.random.default_rng(0), []
    for model in range(1, models + 1):
        lines.append(f"MODEL     {model:4}")
        for serial in range(60):
            name = ("CA", "HA", "HB1")[serial % 3] if hydrogens else "CA"
            residue, (x, y, z) = ("ALA", "LEU")[serial // 30], rng.normal(20, 5, 3)
            lines.append(
                f"ATOM  {serial:5}  {name:3} {residue} "
                f"A{1 + serial // 3 if hydrogens else serial:4}    "
                f"{x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00           {name[0]}"
            )
        lines.append("ENDMDL")
    return "\n".join(lines) + "\nEND\n"


def one_nv(nitrogen):
    """QuaCCAToo's NV along z, in 10 mT tilted by 39°, with its constants. The other NV is far."""
    hyperfine = {"15N": (3.03, 3.65), "14N": (-2.14, -2.7), None: None}[nitrogen]
    first = Qubit((0, 0, 0), (0, 0, 1), kind="nv", nitrogen=nitrogen, hyperfine_MHz=hyperfine)
    first = replaced(first, ("quadrupole_MHz",), -5.01 if nitrogen == "14N" else None)
    return ml.Experiment(
        qubits=(first, Qubit((500, 0, 0), (1, 0, 1), kind="nv")),
        fields=(Field(from_angles(39, 0), 10),),
        control=Control("square", antenna=(1, 0, 0)),
    )


def xy8_program(experiment, pulses, tau_ns, length_ns=40, field_index=0, qubit=0):
    """Square XY8 with Y at −90°, and with π/2 pulses of phase 0 inside nτ."""
    pair, half_ns = pair_in(experiment, field_index), length_ns / 2
    phases_deg = np.resize([0, -90, 0, -90, -90, 0, -90, 0], pulses).tolist()
    train = [[(k + 0.5) * tau_ns - half_ns, length_ns, 180, p] for k, p in enumerate(phases_deg)]
    train = [[0, half_ns, 90, 0], *train, [pulses * tau_ns - half_ns, half_ns, 90, 0]]
    return {
        "field_mT": pair.field_mT,
        "frequency_MHz": pair.lines_MHz,
        "shape": "square",
        "branches": [{"shots": 1000, "pulses": [[qubit + 1, *pulse] for pulse in train]}],
    }


def forget_what_was_played():
    response.remembered_responses.clear()
    remainder.remembered_values.clear()
    for cached in (catalogue.catalogue_of, player.slice_propagator, pair.spectrum_in):
        cached.cache_clear()


def magloc(*arguments, **environment):
    """The command, in a process of its own."""
    command = [sys.executable, "-m", "magloc_app", *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, encoding="utf-8", env=os.environ | environment
    )
