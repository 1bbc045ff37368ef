"""A lab that answers a campaign's requests, on the bench of `pulse_lab`."""

import copy
import json

import numpy as np
from lab import Lab, normalised, tilted
from pulse_lab import InField, PulseLab, bench_pair
from support import edited

from magloc_core.model.setup import Field
from magloc_core.physics.conditions import field_conditions

KNOWN = '[uncertain]\n"qubit.1.t2_us" = 40\n"qubit.2.t2_us" = 40\n[control]\n'
KNOWN += "magnet_err_deg = 1\nmagnet_err = 0.01\n"


def told(nitrogen, guess_nm=(1.5, -1, 6), **changes):
    """What MagLoc knows: the size of each error, and a guess."""
    experiment = edited(bench_pair(nitrogen, KNOWN), plan__hours=100, plan__max_pulses=256)
    return edited(experiment, source__position_nm=guess_nm, **changes)


def source_and_guess(rng):
    """5.5 to 6.5 nm up, and a guess 3 nm from it that is at least 4 nm up."""
    truth = rng.uniform((-3, -3, 5.5), (3, 3, 6.5))
    guesses = truth + 3 * normalised(rng.normal(size=(50, 3)))
    return truth, guesses[guesses[:, 2] > 4][0]


class RunLab:
    """Each setting of its magnet is 1° and 1% off, and has its own errors of drive and line."""

    def __init__(self, nitrogen, truth_nm, seed):
        self.seed, self.requests, self.brightness = seed, [], 1.0
        self.rng = np.random.default_rng([seed, 1])
        self.bench = PulseLab(nitrogen, [truth_nm], t2_us=self.rng.normal(400, 40, 2))
        self._fields, self._played, self._pair = {}, {}, bench_pair(nitrogen)

    def in_field(self, asked_mT):
        if (key := tuple(asked_mT)) not in self._fields:
            rng = np.random.default_rng(
                [self.seed, *np.abs(np.rint(np.multiply(key, 1e4))).astype(int)]
            )
            field_mT = normalised(tilted(key, 1, rng)) * np.linalg.norm(key) * rng.normal(1, 0.01)
            self._fields[key] = InField(
                self.bench, field_mT, *rng.normal(0, [[0.01], [0.05]], (2, 2))
            )
        return self._fields[key]

    def photons_of(self, field, bright):
        """The contrast that a field leaves is MagLoc's own."""
        there = Field(field.field_mT, np.linalg.norm(field.field_mT))
        kept = field_conditions(edited(self._pair, fields=(there,))).contrast[0]
        return self.bench.photons * np.sum(1 - self.bench.contrast * kept * (1 - bright), axis=1)

    def light(self, program):
        """Each branch's photons a shot."""
        field = self.in_field(program["field_mT"])
        key = json.dumps([program["field_mT"], [each["pulses"] for each in program["branches"]]])
        if key not in self._played:
            self._played[key] = self.photons_of(field, field.bright(program))
        return self.brightness * self._played[key]

    def lines_MHz(self, asked_mT):
        field_mT = self.in_field(asked_mT).field_mT
        return Lab([], directions=[field_mT], strengths_mT=[np.linalg.norm(field_mT)]).odmr_MHz(0)

    def __call__(self, request):
        self.requests.append(request)
        result, rng = (
            copy.deepcopy(request),
            np.random.default_rng([self.seed, request["number"], 2]),
        )
        if request["kind"] == "lines":
            lines = rng.normal(self.lines_MHz(request["field_mT"]), 0.1)
            return result | {"odmr_MHz": lines.tolist(), "odmr_err_MHz": 0.1}
        for program in result["programs"]:
            for branch, light in zip(program["branches"], self.light(program), strict=True):
                branch["counts"] = int(rng.poisson(branch["shots"] * light))
        return result


def answer_in(folder, lab):
    """Answer each request of an exchange folder that has no result yet."""
    for path in sorted(folder.glob("requests/*.json")):
        if not (result := folder / "results" / path.name).exists():
            result.with_suffix(".part").write_text(json.dumps(lab(json.loads(path.read_text()))))
            result.with_suffix(".part").rename(result)
