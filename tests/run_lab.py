"""A lab that answers a campaign's requests, on the bench of `pulse_lab`."""

import copy
import functools
import json

import numpy as np
from lab import Lab, normalised, tilted
from pulse_lab import InField, PulseLab, bench_pair
from support import edited

import magloc_core as ml
from magloc_core.model.field import Field
from magloc_core.model.programs import programs_dict
from magloc_core.physics.conditions import field_conditions
from magloc_core.scanning.reads import quiet_counts, read_program
from magloc_core.scanning.stage import SimulatedStage
from magloc_resources import EXAMPLES

KNOWN = '[uncertain]\n"qubit.1.t2_us" = 40\n"qubit.2.t2_us" = 40\n[control]\n'
KNOWN += "magnet_err_deg = 1\nmagnet_err = 0.01\n"
OPENING_NM, OPENING_GUESS_NM = (1.5, -1, 6), (-0.5, 1, 5)


def told(nitrogen, guess_nm=(1.5, -1, 6), **changes):
    """What MagLoc knows: the size of each error, and a guess."""
    experiment = edited(bench_pair(nitrogen, KNOWN), plan__hours=100, plan__max_pulses=256)
    return edited(experiment, source__position_nm=guess_nm, **changes)


def bright(nitrogen="15N"):
    """Ten times the photons make a short run."""
    return told(nitrogen, OPENING_GUESS_NM, readout__photons_per_shot=0.3, plan__max_pulses=96)


@functools.cache
def _opening_text():
    lab = RunLab("15N", OPENING_NM, 1, photons=0.3)
    campaign, steps = ml.Campaign(ml.files.for_a_lab(bright())), []
    for _ in range(8):
        steps.append((request := campaign.ask(), lab(request)))
        campaign.tell(steps[-1][1])
    return json.dumps(steps)


def opening_steps():
    """The first requests of a run on `bright()`, each with its result."""
    return json.loads(_opening_text())


def source_and_guess(rng, is_scattered):
    """The opening example's source, or one up to 3 nm to either side and 5.5 to 6.5 nm up.
    The guess is 3 nm from it, and at least 4 nm up."""
    scattered = rng.uniform((-3, -3, 5.5), (3, 3, 6.5))
    truth = scattered if is_scattered else np.array(OPENING_NM, float)
    guesses = truth + 3 * normalised(rng.normal(size=(50, 3)))
    return truth, guesses[guesses[:, 2] > 4][0]


class RunLab:
    """Each setting of its magnet is 1° and 1% off, and has its own errors of drive and line."""

    def __init__(self, nitrogen, truth_nm, seed, photons=0.03):
        self.seed, self.requests, self.brightness = seed, [], 1.0
        self.rng = np.random.default_rng([seed, 1])
        self.bench = PulseLab(nitrogen, [truth_nm], t2_us=self.rng.normal(400, 40, 2))
        self.bench.photons = photons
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


def quick_scan():
    experiment = ml.load_experiment(EXAMPLES / "scan-nv.toml")
    return edited(experiment, scan__reads=200, readout__shots=20_000_000)


class ScanLab:
    """Its stage stops beside the place that is asked for, and says so. The dip is MagLoc's own."""

    def __init__(self, offset_nm):
        self.offset_nm, self.reads, self.rng = offset_nm, 0, np.random.default_rng(4)
        self._stated = edited(quick_scan(), simulation__noisy=False)
        self._stage, self._bare = SimulatedStage(self._stated), {}
        counts = quiet_counts(self._stated).tolist()
        self._pulses = {len(read_program(self._stated, n).branches[0].pulses): n for n in counts}

    def _without_source(self, pulses):
        """Each branch's photons a shot, and the coherence."""
        if pulses not in self._bare:
            far = edited(self._stated, source__position_nm=(0, 0, 500))
            played = ml.play_programs(far, programs_dict((read_program(far, pulses),)), exact=True)
            light = [each["counts"] / each["shots"] for each in played["programs"][0]["branches"]]
            self._bare[pulses] = np.array(light), SimulatedStage(far).read(pulses)[0]
        return self._bare[pulses]

    def __call__(self, request):
        (program,) = request["programs"]
        branches, self.reads = program["branches"], self.reads + 1
        program["midpoint_nm"] = np.add(program["midpoint_nm"], self.offset_nm).tolist()
        self._stage.select_view(program["view"] - 1)
        self._stage.move_to(program["midpoint_nm"])
        light, bare = self._without_source(pulses := self._pulses[len(branches[0]["pulses"])])
        kept = self._stage.read(pulses)[0] / bare
        middle = light[["weight" in each for each in branches]].mean()
        for branch, own in zip(branches, light, strict=True):
            own = middle + kept * (own - middle) if "weight" in branch else own
            branch["counts"] = int(self.rng.poisson(branch["shots"] * own))
        return request


def answer_in(folder, lab):
    """Answer each request of an exchange folder that has no result yet."""
    for path in sorted(folder.glob("requests/*.json")):
        if not (result := folder / "results" / path.name).exists():
            result.with_suffix(".part").write_text(json.dumps(lab(json.loads(path.read_text()))))
            result.with_suffix(".part").rename(result)
