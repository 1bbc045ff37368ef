"""A scan as it is kept, and the hidden source of a blind one."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import stream
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import as_vector
from magloc_core.model.sample import Coupling
from magloc_core.model.schema import replaced
from magloc_core.physics.factors import attenuation_factors
from magloc_core.physics.forward import sensitivities
from magloc_core.scanning.crossing import ScanResult
from magloc_core.scanning.instrument import Read
from magloc_core.scanning.null_setup import view_frames
from magloc_core.scanning.reads import perfect_baselines, perfect_reads


@dataclass(frozen=True, eq=False)
class ScanRecord:
    experiment: Experiment  # with the simulated source
    reads: Sequence[Read]
    result: ScanResult | None = None  # None until a view is done
    finished: bool = False
    hidden: bool = False  # a blind scan whose source the user has not asked for yet
    folder: str = ""  # the lab's; empty for the simulated stage

    @property
    def origin(self) -> str:
        return "The lab's stage" if self.folder else "Simulated stage"


def with_hidden_source(experiment: Experiment, seed: int) -> Experiment:
    """A random place near the stated source, a random law, and a strength that can be seen."""
    rng, frame = stream(seed, 20), view_frames(experiment)[0]
    stated = experiment.source.position_nm or frame.midpoint_nm(0, 0, -frame.half_width_nm * 2 / 3)
    height = max(float((stated - frame.centre_nm) @ frame.normal), frame.half_width_nm / 10)
    reach = np.array([0.3, 0.3, 0.2]) * min(height, frame.half_width_nm)
    position = stated + rng.uniform(-reach, reach) @ np.array([frame.u, frame.v, frame.normal])
    if experiment.surface is not None:
        position[2] = max(position[2], experiment.surface.z_nm)
    # Exchange gives Null planes, which two views cannot cross into a point.
    laws = ["dipole", "pseudodipolar", "exchange"][: 2 + (len(experiment.scan.views) > 2)]
    hidden = dataclasses.replace(
        experiment,
        source=dataclasses.replace(experiment.source, position_nm=as_vector(position)),
        coupling=Coupling(str(rng.choice(laws)), height * rng.uniform(0.3, 0.8)),
        simulation=dataclasses.replace(experiment.simulation, seed=seed),
    )
    midpoint = experiment.qubit_positions_nm.mean(axis=0)
    on_rim = midpoint + height * (frame.normal + frame.u / 2) @ frame.turn
    settings = perfect_reads(
        experiment, 2 * max(1, min(len(perfect_baselines(experiment)), 512) // 8)
    )
    chi = sensitivities(hidden, settings)[0] @ attenuation_factors(hidden, on_rim)[0]
    spins = experiment.source.spins * 10 ** rng.uniform(0, 0.7) / max(chi, 1e-30)
    return replaced(hidden, ("source", "spins"), float(np.clip(spins, 1e-6, 1e60)))
