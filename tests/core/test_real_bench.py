"""A run on a bench with a real pair's faults. `real_lab` shares no code with MagLoc."""

import dataclasses
import functools
import json
import shutil

import numpy as np
import pytest
from pulse_lab import bench_pair
from real_lab import Faults, RealLab
from run_lab import OPENING_GUESS_NM, OPENING_NM, answer_in, told
from support import DATA, codes, edited
from wizard_pairs import drawn_pair, outcome

import magloc_core as ml
from magloc_core.campaign.rows import excess_scatter
from magloc_core.campaign.status import ENDINGS
from magloc_core.files import for_a_lab
from magloc_core.files.formats.programs_file import counts_of
from magloc_core.model import Measurements
from magloc_core.model.bench import Bench
from magloc_core.physics.light import Light
from magloc_resources import EXAMPLES

TRUE_SCALE = 0.58  # c₁c₂ (v₁s₂ + v₂s₁)/2 over each NV's c v, weighted by its step in light
_WHOLE_RUN_SEED = 6
on_one_worker = pytest.mark.xdist_group("real bench")


def knowing_little(**changes):
    """T2 is 900 and 650 µs. Ten times the photons make a short run."""
    stated = {"qubits__0__t2_us": 750, "qubits__1__t2_us": 780, "plan__max_pulses": 64}
    stated |= {"readout__photons_per_shot": 0.3, "plan__target_nm": 0.1} | changes
    errors = {"qubit.1.t2_us": 190, "qubit.2.t2_us": 190}
    return told("15N", OPENING_GUESS_NM, **stated).with_uncertainties(errors)


def bright_lab(seed=5):
    return RealLab("15N", [OPENING_NM], seed, Faults().brighter(10))


@functools.cache
def whole_run():
    lab, gains = bright_lab(_WHOLE_RUN_SEED), {}

    def answer(request):
        result = lab(request)
        if request["purpose"] == "drive":
            gains[request["programs"][0]["field"]] = lab.gains()
        return result

    return ml.run(knowing_little(), answer), lab, gains


def measured(status, quantity):
    return [each for each in status.calibration if each.quantity == quantity]


def counted(content):
    return Measurements((counts_of(content, "counts"),))


def sigmas_off(result):
    best = result.candidates[0]
    return np.abs(np.subtract(best.position_nm, OPENING_NM) / best.error_nm).max()


@on_one_worker
@pytest.mark.slow
def test_a_run_reaches_its_target_and_counts_all_its_time():
    campaign, lab, _ = whole_run()
    result = campaign.result()
    assert (campaign.status.ending, result.status) == ("target_reached", "unique")
    assert sigmas_off(result) < 3 and not codes(result) & {"several_sources", "poor_fit"}
    assert campaign.status.lab_time_s == pytest.approx(lab.clock_s, rel=0.01)
    assert {request["kind"] for request in lab.requests} == {"lines", "programs"}


@on_one_worker
@pytest.mark.slow
def test_it_measures_the_drives_the_scale_and_the_coupling():
    campaign, _, gains = whole_run()
    drives = measured(campaign.status, "drive")
    truths = np.array([gains[each.field][each.qubit - 1] for each in drives])
    values, errors = np.transpose([(each.value, each.error) for each in drives])
    assert np.abs(truths - 1).max() > 0.03 and errors.max() < 0.01
    assert np.abs((values - truths) / errors).max() < 3.5
    (scale,) = measured(campaign.status, "pair_scale")
    assert scale.error < 0.03 and abs(scale.value - TRUE_SCALE) < 3 * scale.error + 0.01
    coupling = measured(campaign.status, "pair_coupling_kHz")[0]
    field = campaign.result().experiment.fields[coupling.field - 1]
    lab = bright_lab(_WHOLE_RUN_SEED)
    lab.set_field(field.vector_mT)
    energies_MHz = lab.pair_during(0).coupling_MHz[::2, ::2]  # the nitrogen has two states
    true_kHz = 1e3 * abs(np.diff(np.diff(energies_MHz[:2, :2]), axis=0).item())
    assert coupling.value == pytest.approx(true_kHz, abs=3 * coupling.error)
    assert coupling.error < 0.05 * true_kHz


@on_one_worker
@pytest.mark.slow
def test_lines_are_measured_on_each_return_and_a_field_keeps_its_number():
    campaign, lab, _ = whole_run()
    fields, lined_mT = campaign.result().experiment.fields, None
    for request in lab.requests:
        lined_mT = request["field_mT"] if request["kind"] == "lines" else lined_mT
        for program in request.get("programs", ()):
            assert program["field_mT"] == lined_mT
            assert fields[program["field"] - 1].vector_mT == pytest.approx(lined_mT, abs=1e-3)
    assert any(request["purpose"] == "lines" for request in lab.requests)


@on_one_worker
@pytest.mark.slow
def test_errors_grow_when_repeats_scatter():
    campaign, *_ = whole_run()
    steps = [(json.loads(request), json.loads(result)) for request, result in campaign.texts]
    request, _ = last = next(step for step in steps if step[0]["purpose"] == "rows")
    before, found = steps[: steps.index(last) + 1], {}
    for wobble in (0, 0.15):
        lab, repeats = bright_lab(_WHOLE_RUN_SEED), []
        for k in range(1, 7):
            lab.extra_gains = 1 + wobble * (-1) ** k * np.ones(2)
            again = request | {"number": request["number"] + k}
            repeats.append((again, lab(again)))
        found[wobble] = ml.Campaign(campaign.experiment, before + repeats)
    still, wobbling = (each._evidence for each in found.values())
    assert excess_scatter(still.rows, 1e-3) == 0 < excess_scatter(wobbling.rows)
    assert "drift" in codes(found[0.15].status) and "drift" not in codes(found[0].status)
    quiet, noisy = (each.measurements().parts[0].error for each in (still, wobbling))
    added = np.sqrt(np.median(noisy**2 - quiet**2))
    assert added == pytest.approx(excess_scatter(wobbling.rows) / np.sqrt(7), rel=0.3)


@pytest.mark.slow
def test_a_run_and_folder_from_before_calibrations_open_and_go_on(tmp_path):
    run = ml.load_session(DATA / "format-2-lab-run.magloc").run
    assert (run.status.ending, run.status.results, len(run.texts)) == ("misfit", 6, 6)
    shutil.unpack_archive(DATA / "format-1-exchange.zip", tmp_path)
    lab = bright_lab()
    campaign = ml.run(run.experiment, tmp_path, progress=lambda _: answer_in(tmp_path, lab))
    assert [json.loads(result) for _, result in campaign.texts[:6]] == [r for _, r in run.steps()]
    assert lab.requests[0]["number"] == 7
    assert campaign.status.ending == "target_reached" and sigmas_off(campaign.result()) < 3.5


def test_a_fixed_plan_has_blanks_that_let_locate_cope():
    experiment = edited(bench_pair("15N"), readout__photons_per_shot=0.3, plan__target_nm=0.05)
    experiment = experiment.with_uncertainty("qubit.1.t2_us", 200)
    budget = ml.time_budget(experiment, OPENING_NM)
    is_blank, is_gated = budget.settings.is_blank, budget.settings.is_gated
    assert budget.settings.field[is_blank & is_gated].tolist() == [1, 2, 3]
    faults = dataclasses.replace(
        Faults().brighter(10), has_one_voltage=False, antenna_slope=0, room_K=0, magnet_return=0
    )
    lab, content = RealLab("15N", [OPENING_NM], 2, faults, t2_us=(400, 400)), budget.programs()
    for program in content["programs"]:
        lab.set_field(program["field_mT"])
        lab._set_mT = np.array(program["field_mT"])  # a fixed plan is made for measured fields
        program.update(lab({"kind": "programs", "programs": [program]})["programs"][0])
    result = ml.locate(experiment, counted(content))
    assert result.status == "unique" and sigmas_off(result) < 3.5
    content["programs"] = content["programs"][: np.count_nonzero(~is_blank)]
    assert ml.locate(experiment, counted(content), False).status == "inconsistent"


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.slow
def test_a_run_on_any_pair_that_the_wizard_allows_comes_to_an_honest_end(seed):
    ending, is_wrong = outcome(edited(drawn_pair(seed), plan__hours=2))
    assert ending in ENDINGS and not is_wrong


@pytest.mark.slow
def test_a_run_with_next_to_no_signal_ends_and_can_be_taken_up():
    experiment = edited(ml.load_experiment(DATA / "inputs/weak-signal-run.toml"), plan__hours=2)
    campaign = ml.run(experiment, ml.SimulatedBench(experiment).answer)
    steps = [(json.loads(request), json.loads(result)) for request, result in campaign.texts]
    again = ml.Campaign(experiment, steps)
    assert again.ask() is None and again.status.ending == campaign.status.ending == "out_of_reach"
    assert campaign.result().status != "unique"


def test_the_pairs_scale_is_the_product_of_charge_and_polarisation():
    faults = {"negative_share": 0.7, "polarisation": 0.9}
    changes = {f"qubits__{k}__{name}": value for k in (0, 1) for name, value in faults.items()}
    assert Light.of(edited(bench_pair("15N"), **changes)).pair_scale == pytest.approx(0.665)


def test_no_run_reads_the_simulated_benchs_faults():
    ideal = knowing_little()
    typical = dataclasses.replace(ideal, bench=Bench.of_preset("typical"))
    assert ml.Campaign(typical).experiment == ml.Campaign(ideal).experiment
    assert for_a_lab(typical) == for_a_lab(ideal)
    assert ml.load_experiment(EXAMPLES / "run.toml").bench.preset == "typical"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('preset = "real"', "preset.*ideal"),
        ("polarisations = [0.9]", "polarisations.*each NV"),
        ("negative_shares = [72, 62]", "negative_shares"),
    ],
)
def test_a_wrong_bench_is_refused_with_its_key(text, words):
    with pytest.raises(ml.InputError, match=words):
        bench_pair("15N", f"[bench]\n{text}\n")


def test_the_kind_of_pulses_is_inferred_once_and_then_stays():
    real, ideal = bench_pair("15N"), ml.load_experiment(DATA / "perfect-pulses.toml")
    assert (real.control.pulses, ideal.control.pulses) == ("programs", "ideal")
    assert not edited(ideal, readout__photons_per_shot=0.03).plays_programs
    stated = bench_pair("15N", '[control]\npulses = "ideal"\n')
    assert not ml.time_budget(stated, OPENING_NM).compiled


def test_one_field_without_a_rabi_oscillation_is_left_and_two_in_a_row_pause_the_run():
    lab, campaign, rng = bright_lab(), ml.Campaign(knowing_little()), np.random.default_rng(0)
    flat_fields = set()
    while (request := campaign.ask()) is not None and len(flat_fields) < 3:
        result = lab(request)
        if request["purpose"] == "drive" and (field := request["programs"][0]["field"]) > 1:
            flat_fields.add(field)
            for branch in (b for program in result["programs"] for b in program["branches"]):
                branch["counts"] = int(rng.poisson(0.5 * branch["shots"]))
        campaign.tell(result)
    assert flat_fields == {2, 3} and campaign.status.state == "paused"
    assert "no_oscillation" in codes(campaign.status)
