"""What the pair shows with no sample: its ODMR lines, and the coupling between its qubits."""

from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import dot
from magloc_core.model.qubit import SPLITTING_MHZ
from magloc_core.model.sample import GAMMA_RAD_PER_S_T
from magloc_core.physics.coupling import dipole
from magloc_core.physics.sensor import Sensor, qubit_positions_nm, sensor_of
from magloc_core.physics.spins import COUPLING_PER_GAMMA
from magloc_core.physics.values import Values, stacked

#: (μ0/4π) ħ γe² / 2π, the dipolar coupling of two electrons: 52.04 MHz nm³.
PAIR_COUPLING_KHZ_NM3 = COUPLING_PER_GAMMA * -GAMMA_RAD_PER_S_T["electron"] / (2e3 * np.pi)
_LINES_A_FIELD = 4  # two of each qubit


def odmr_lines_MHz(sensor: Sensor, splittings_MHz: Array) -> Array:
    """The lower and the upper line, (fields, 2 qubits, 2, trials), from splittings (2, trials)."""
    lines = np.stack([sensor.levels.line_MHz, sensor.levels.other_line_MHz], axis=2)
    return np.sort(lines, axis=2) + (splittings_MHz[:, None] - SPLITTING_MHZ)


def splittings_MHz(values: Values) -> Array:
    return stacked(values("qubits", qubit, "splitting_MHz") for qubit in (0, 1))


def pair_couplings_kHz(sensor: Sensor, qubits_nm: Array) -> Array:
    """|J| = 52.04 MHz nm³ × |g1(d)·m2|, shape (fields, trials).

    g1(d) is the dipole field of qubit 1's moment at qubit 2, whose moment is m2.
    """
    moments = np.moveaxis(sensor.moments, 2, -1)
    g = dipole((qubits_nm[1] - qubits_nm[0]).T, moments[:, 0])
    sizes = PAIR_COUPLING_KHZ_NM3 * np.abs(dot(g, moments[:, 1]))
    return np.broadcast_to(sizes, (len(sensor.directions), sizes.shape[1]))


@dataclass(frozen=True, eq=False)
class Spectra:
    """The lines and couplings that an experiment states, as rows of data: first all the lines."""

    line_fields: list[int]
    coupling_fields: list[int]
    value: Array
    error: Array

    @classmethod
    def of(cls, experiment: Experiment) -> "Spectra | None":
        fields = experiment.fields
        counted_already = experiment.sensor.couplings_kHz if experiment.sensor else ()
        lined = [index for index, field in enumerate(fields) if field.odmr_MHz]
        coupled = [
            index
            for index, field in enumerate(fields)
            if field.pair_coupling_kHz not in (None, *counted_already)
        ]
        rows = [
            *(
                (line, fields[k].odmr_err_MHz)
                for k in lined
                for line in np.ravel(fields[k].odmr_MHz or ())
            ),
            *(
                (abs(fields[k].pair_coupling_kHz or 0), fields[k].pair_coupling_err_kHz)
                for k in coupled
            ),
        ]
        if not rows:
            return None
        value, error = np.array(rows).T
        return cls(lined, coupled, value, error)

    def predict(self, values: Values, trials: int) -> Array:
        """What the rows should read for these trial values. Shape (trials, rows).

        First come `odmr_lines_MHz` for each of `line_fields`: qubit 1's lower and upper line, and
        then qubit 2's. Then comes `pair_couplings_kHz` for each of `coupling_fields`.
        """
        result = np.empty((len(self.value), trials))
        line_count = _LINES_A_FIELD * len(self.line_fields)
        fields = sorted({*self.line_fields, *self.coupling_fields})
        sensor = sensor_of(values, fields)
        if line_count:
            lines = odmr_lines_MHz(sensor, splittings_MHz(values))
            result[:line_count] = lines[np.searchsorted(fields, self.line_fields)].reshape(
                line_count, -1
            )
        if self.coupling_fields:
            couplings = pair_couplings_kHz(sensor, qubit_positions_nm(values))
            result[line_count:] = couplings[np.searchsorted(fields, self.coupling_fields)]
        return result.T
