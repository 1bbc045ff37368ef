"""The setup of the paper's Appendix."""

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.field import Field
from magloc_core.model.procedure import Simulation
from magloc_core.model.qubit import NV_AXES, Qubit
from magloc_core.model.sample import Source


def appendix_experiment(nv_axes: bool = False, separation_nm: float = 1.0) -> Experiment:
    """Qubits along x, fields along z and (1, 0, 1), and a box of 10 |d| each way.

    The paper gives no qubit axes: both lie along z here, or along an NV pair's.
    """
    first, second = list(NV_AXES.values())[:2] if nv_axes else [(0.0, 0.0, 1.0)] * 2
    return Experiment(
        qubits=(
            Qubit((0, 0, 0), first, is_nv=False),
            Qubit((separation_nm, 0, 0), second, is_nv=False),
        ),
        fields=(Field((0, 0, 1), 20), Field((1, 0, 1), 20)),
        source=Source(position_nm=(2 * separation_nm, 3 * separation_nm, 4 * separation_nm)),
        simulation=Simulation(data="factors", noisy=False),
    )


def random_positions(experiment: Experiment, count: int, rng: np.random.Generator) -> Array:
    """Sources spread evenly through the search box."""
    return rng.uniform(experiment.box_nm[0], experiment.box_nm[1], (count, 3))
