"""Quiet settings, and what MagLoc says where there are none or where it knows no pulses."""

import dataclasses

import numpy as np
import pytest
from lab import Lab, point, real_pair
from pulse_lab import InField, PulseLab, bench_pair
from support import DATA, codes, edited, xy8_program

import magloc_core as ml
from magloc_core.model import Field, unit
from magloc_core.planning import map_field_directions, map_survival, take_advice
from magloc_core.scanning import SimulatedStage
from magloc_resources import EXAMPLES


def backgrounds(content, lab, fields_mT=None):
    """Of each program, on the tests' own bench."""
    found = []
    for program in content["programs"]:
        field_mT = program["field_mT"] if fields_mT is None else fields_mT[program["field"] - 1]
        light = InField(lab, field_mT).bright(program).sum(axis=1)
        found.append(np.array([branch.get("weight", 0) for branch in program["branches"]]) @ light)
    return np.array(found)


@pytest.mark.slow
def test_tuning_finds_quiet_fields_within_the_limits_and_saves_time():
    stated = bench_pair("15N")
    tuning = ml.tune_fields(stated)
    assert not tuning.warnings and len(tuning.budget.settings) == 18 + 3
    assert tuning.budget.hours < min(0.6 * tuning.hours_before, 12)
    for move in tuning.moves:
        assert 5 <= move.after.strength_mT <= 12 and move.turned_deg < 4.1
    assert dataclasses.replace(tuning.experiment, fields=stated.fields) == stated
    kept = backgrounds(tuning.budget.programs(), PulseLab("15N", t2_us=(np.inf, np.inf)))
    assert kept.min() > 0.55 and np.median(kept) > 0.8


def test_a_field_with_lines_stays_and_is_compiled_as_measured():
    stated, lab = (
        bench_pair("14N"),
        Lab([], directions=[(0.42, -0.04, 1), (-0.55, 0.07, 1)], strengths_mT=[8.1, 7.9]),
    )
    fields = [
        Field(f.direction, 8, odmr_MHz=lab.odmr_MHz(k).tolist(), odmr_err_MHz=0.01)
        for k, f in enumerate(stated.fields[:2])
    ]
    stated = edited(
        stated, fields=tuple(fields), control__magnet_err_deg=1, control__magnet_err=0.01
    )
    stated = edited(stated, plan__max_pulses=48)
    tuning = ml.tune_fields(stated)
    assert tuning.experiment == stated and "lines_unmeasured" not in codes(tuning.budget)
    content = tuning.budget.programs()
    assert content["programs"][0]["field_mT"] == pytest.approx(8 * unit(fields[0].direction))
    true_mT = [lab.field_mT(k) for k in range(2)]
    assert backgrounds(content, PulseLab("14N", t2_us=(np.inf, np.inf)), true_mT).min() > 0.55
    unlined = edited(stated, fields__1__odmr_MHz=None)
    assert "lines_unmeasured" in codes(ml.time_budget(unlined, (1, 1, 6)))


def test_where_nothing_is_quiet_it_names_a_limit_that_helps():
    stated = edited(bench_pair("15N"), plan__field_range_mT=(1, 1.2), plan__max_pulses=64)
    stated = edited(stated, fields=stated.fields[:2])
    notice = ml.tune_fields(stated).warnings[0]
    assert notice.code == "no_quiet_setting" and "field_range_mT to 0.67 to 12 mT" in notice.message
    assert not ml.tune_fields(edited(stated, plan__field_range_mT=(0.67, 12))).warnings


def test_advice_is_a_quiet_program_that_shrinks_the_error():
    experiment = edited(ml.load_experiment(EXAMPLES / "nv-protein.toml"), readout__shots=5_000_000)
    data = ml.simulate(experiment)
    advice = ml.advise(experiment, data)
    assert backgrounds(advice.programs, PulseLab("15N", t2_us=(np.inf, np.inf))).min() > 0.55
    assert 5 <= advice.strength_mT <= 12 and advice.gain > 1.05
    after = ml.locate(*take_advice(experiment, data, advice))
    assert np.linalg.norm(after.candidates[0].error_nm) == pytest.approx(
        advice.error_after_nm, rel=0.1
    )


def measured_with_plain_xy8(nitrogen):
    """A table of local and two-qubit rows, each times what the nitrogen leaves of it."""
    experiment, lab = real_pair(), PulseLab(nitrogen, t2_us=(np.inf, np.inf))
    table = Lab([point((1.5, -1, 6))]).measure(np.random.default_rng(0))
    rows, kept = table.settings, np.ones(len(table))
    for row, (field, code, pulses, tau_ns) in enumerate(zip(*rows.columns()[:4], strict=True)):
        for qubit in (0, 1) if code > 1 else (code,):
            program = xy8_program(experiment, 8 * round(pulses / 8), tau_ns, 20, field - 1, qubit)
            kept[row] *= 1 - 2 * InField(lab, program["field_mT"]).bright(program)[0, qubit]
    return experiment, dataclasses.replace(table, value=table.value * kept), table


@pytest.mark.parametrize("nitrogen", ["14N", "15N"])
def test_a_plain_table_is_warned_of_the_nitrogen_and_blames_it_first(nitrogen):
    experiment, table, perfect = measured_with_plain_xy8(nitrogen)
    result = ml.locate(experiment, table)
    assert result.status == "inconsistent" and result.warnings[0].code == "nitrogen_unstated"
    assert not result.additions and not codes(result) & {"several_sources", "unexplained"}
    stated = edited(experiment, qubits__0__nitrogen=nitrogen, qubits__1__nitrogen=nitrogen)
    assert ml.locate(stated, table).warnings[0].code == "nitrogen"
    assert "nitrogen_unstated" in codes(ml.locate(experiment, perfect, False))


def test_there_is_no_such_warning_where_the_field_lies_along_the_axes():
    experiment = edited(
        real_pair(),
        qubits__0__axis=(0, 0, 1),
        qubits__1__axis=(0, 0, 1),
        fields=(Field((0, 0, 1), 20),),
    )
    data = ml.simulate(
        edited(
            experiment,
            source__position_nm=(1, 2, 4),
            sequences__1__pulses=16,
            simulation__auto_pulses=False,
        )
    )
    assert not codes(ml.locate(experiment, data, False)) & {"nitrogen", "nitrogen_unstated"}


def test_a_file_without_the_new_keys_keeps_its_plan():
    experiment = ml.load_experiment(DATA / "perfect-pulses.toml")
    budget = ml.time_budget(experiment, experiment.true_position_nm)
    assert budget.hours == pytest.approx(1.1065882229894535, rel=1e-6) and not budget.compiled
    assert experiment.to_dict()["control"]["pulses"] == "ideal"
    with pytest.raises(ml.InputError, match='pulses = "programs"'):
        budget.programs()


def test_the_maps_are_dark_at_the_nitrogens_resonances():
    experiment = bench_pair("15N")
    for nitrogen, within_ns, darker in (("15N", 120, 0.3), ("14N", 4, 0.04)):
        found = map_survival(bench_pair(nitrogen), 0, range(16, 97, 16))
        gaps_ns = np.abs(found.spacings_ns - found.resonances_ns[0][..., None]).min(axis=0)
        is_near, kept = gaps_ns < within_ns, found.kept[0]
        assert 0.03 < is_near.mean() < 0.5 and kept[is_near].mean() < kept[~is_near].mean() - darker
    unusable = map_field_directions(edited(experiment, plan__max_tilt_deg=30), None).unusable
    assert (
        unusable["nitrogen"].any() and not (unusable["nitrogen"] & unusable["out_of_reach"]).any()
    )


def test_a_scan_on_a_real_pair_plays_only_quiet_counts():
    experiment = ml.load_experiment(EXAMPLES / "scan-nv.toml")
    session = ml.ScanSession(experiment, SimulatedStage(experiment))
    assert np.linalg.norm(session.run().position_nm - experiment.true_position_nm) < 0.2
    assert {read.request.pulses for read in session.reads} <= {8, 16, 32, 48, 64, 80, 96, 112, 128}
    loud = edited(
        experiment, qubits__0__nitrogen="15N", qubits__1__nitrogen="15N", fields__0__strength_mT=7
    )
    with pytest.raises(
        ml.InputError, match=r"too few quiet pulse counts\. Try [\d.]+ mT"
    ) as caught:
        ml.scan(loud)
    better = edited(loud, fields__0__strength_mT=float(str(caught.value).split()[-2]))
    assert ml.scan(better).status == "located"


@pytest.mark.slow
def test_a_plan_warns_of_a_bench_that_cannot_play_it():
    new = ml.load_experiment(EXAMPLES / "starter.toml")
    (gates,) = (n for n in ml.time_budget(new, (1, 1, 6)).warnings if n.code == "not_quiet")
    assert "pair's coupling" in gates.message
    stated = edited(new, uncertain=())
    changes = {
        "outside_field_range": {"plan__field_range_mT": [20, 30]},
        "coarse_clock": {"readout__clock_step_ns": 10},
        "coupling_mismatch": {"fields__0__pair_coupling_kHz": 900},
    }
    assert not set(changes) & set(codes(ml.time_budget(stated, (1, 1, 6))))
    for code, change in changes.items():
        assert code in codes(ml.time_budget(edited(stated, **change), (1, 1, 6)))
