import json
import subprocess
import sys

import numpy as np
import pytest
from pulse_lab import bench_pair
from run_lab import bright
from support import CASE, DATA, edited, magloc

import magloc_core as ml
from magloc_app import main
from magloc_resources import EXAMPLES

EXPERIMENT = CASE / "experiment.toml"


@pytest.fixture
def run(capsys):
    def run(*arguments, code=0):
        assert main([str(argument) for argument in arguments]) == code
        out, err = capsys.readouterr()
        if code:
            assert (out, err.count("\n")) == ("", 1)
            return err
        return json.loads(out) if "--json" in arguments else out

    return run


def test_simulate_gives_the_reference_and_a_seed_its_own_noise(run):
    (exact,) = ml.parse_measurements(
        run("simulate", EXPERIMENT, "--settings", CASE / "coherences.csv", "--exact")
    ).parts
    np.testing.assert_allclose(
        exact.value, ml.read_measurements(CASE / "coherences.csv").parts[0].value
    )
    assert exact.simulated
    assert (
        run("simulate", EXPERIMENT, "--seed", 1)
        == run("simulate", EXPERIMENT, "--seed", 1)
        != run("simulate", EXPERIMENT)
    )


def test_simulate_locate_and_advise(run, tmp_path):
    (table := tmp_path / "table.csv").write_text(run("simulate", EXPERIMENT))
    result = run("locate", EXPERIMENT, table, "--json")
    assert (
        result == ml.locate(ml.load_experiment(EXPERIMENT), ml.read_measurements(table)).to_dict()
    )
    assert {"position_nm", "probability", "chi2"} <= set(result["candidates"][0])
    np.testing.assert_allclose(np.mean(result["interval95_nm"], axis=1), (2, 3, 6), atol=0.1)
    assert set(result["warnings"][0]) == {"code", "message"}
    assert "One position fits" in run("locate", EXPERIMENT, table)
    advice = run("advise", EXPERIMENT, table, "--max-tilt-deg", 10, "--json")
    assert advice["field_direction"][2] >= np.cos(np.radians(10.01))
    assert advice["gain"] > 1


def test_fit_plan_scan_and_study(run, tmp_path):
    fit = run("fit", DATA / "qudi-old.dat", "--pulses", 16, "--json")
    assert (fit["status"], round(fit["resonance_tau_ns"], -1)) == ("dip", 360)
    plan = run("plan", EXPERIMENT, "--json", "--table", tmp_path / "plan.csv")
    assert (
        len(plan["settings"])
        == run("simulate", EXPERIMENT, "--settings", tmp_path / "plan.csv").count("\n") - 1
    )
    scan = run("scan", EXAMPLES / "null-plane.toml", "--seed", 2, "--json")
    assert (scan["status"], scan["reads"] <= 1200) == ("located", True)
    np.testing.assert_allclose(scan["position_nm"], (2, -1, 10), atol=0.2)
    for workers in (1, 2):
        assert (
            magloc(
                "study", "noise", "--workers", workers, "--csv", tmp_path / f"{workers}.csv"
            ).returncode
            == 0
        )
    assert (tmp_path / "1.csv").read_bytes() == (tmp_path / "2.csv").read_bytes()


@pytest.mark.slow
def test_depth_calibrate_and_locate_with_the_sensor(run, tmp_path):
    folder, sensor = EXAMPLES / "tutorial", tmp_path / "sensor.toml"
    depth = run("depth", *folder.glob("depth-*.csv"), "--density", 60, "--json")
    assert abs(depth["depth_nm"] - 5) < 3 * depth["depth_error_nm"] < 0.1
    pair = run(
        "calibrate",
        folder / "bench.toml",
        folder / "oil.json",
        "--oil",
        "--save",
        sensor,
        "--json",
    )
    assert pair["status"] == "unique"
    assert pair["parameters"]["surface.z_nm"]["value"] == pytest.approx(5, abs=0.05)
    found = run(
        "locate", folder / "bench.toml", folder / "sample.json", "--sensor", sensor, "--json"
    )
    assert found["candidates"][0]["position_nm"] == pytest.approx([3.5, 0, 6.5], abs=0.25)
    assert found["error_budget"]["qubit.2.position_nm"]["share"] > 0.05
    assert "of measuring" in run("plan", folder / "bench.toml", "--sensor", sensor)


def test_stars_are_expanded_and_several_sweeps_are_all_fitted(run):
    found = run("locate", EXAMPLES / "sweeps.toml", EXAMPLES / "sweeps" / "*.csv", "--json")
    assert found["status"] == "unique"
    fitted = run("fit", DATA / "inputs" / "two-nvs.csv", "--pulses", 32, "--field-mT", 20, "--json")
    assert [each["dips"][0]["chi"] for each in fitted["sweeps"]] == pytest.approx(
        [0.5, 0.2], abs=0.03
    )
    assert (
        fitted["chi"] == fitted["sweeps"][0]["chi"]
        and "--trace" in fitted["warnings"][-1]["message"]
    )
    assert "--tau-unit" in run("fit", DATA / "inputs" / "rows.dat", "--pulses", 32, code=2)


def test_bad_input_exits_2_with_one_message(run, tmp_path):
    assert "nowhere.csv: cannot be read" in run(
        "locate", EXPERIMENT, tmp_path / "nowhere.csv", code=2
    )
    assert "eta.csv: is not valid TOML" in run("simulate", CASE / "eta.csv", code=2)
    assert "suggest 16" in run("fit", DATA / "qudi-new.dat", code=2)
    assert "position_nm" in run("simulate", EXAMPLES / "sweeps.toml", code=2)
    (tmp_path / "sweep.csv").write_text("tau,signal\n1,1\n2,1\n")
    assert "--tau-unit ns or us" in run("fit", tmp_path / "sweep.csv", "--pulses", 8, code=2)
    assert "nor one of the commands" in run("locat", code=2)


def test_the_commands_import_no_qt():
    code = (
        "import sys, magloc_app; magloc_app.main(sys.argv[1:]); sys.exit('PySide6' in sys.modules)"
    )
    command = [sys.executable, "-c", code, "locate", EXPERIMENT, CASE / "eta.csv"]
    assert subprocess.run(command, capture_output=True).returncode == 0


@pytest.mark.slow
def test_tune_plan_play_locate_and_advise(run, tmp_path):
    stated, tuned, plan, counts, more = (
        tmp_path / name for name in ("a.toml", "b.toml", "plan.json", "counts.json", "more.json")
    )
    ml.save_experiment(edited(bench_pair("15N"), plan__max_pulses=64), stated)
    budget = run("plan", stated, "--tune", tuned, "--programs", plan, "--json")
    assert budget["hours"] < min(12, budget["hours_before"]) and len(budget["fields"]) == 3
    counts.write_text(run("simulate", tuned, "--programs", plan, "--seed", 3))
    found = run("locate", tuned, counts, "--json", "--report", tmp_path / "report.html")
    assert found["candidates"][0]["position_nm"] == pytest.approx([1.5, -1, 6], abs=0.12)
    assert found["simulated"] and "playing its own pulses" in (tmp_path / "report.html").read_text(
        "utf-8"
    )
    advice = run("advise", tuned, counts, "--programs", more, "--json")
    assert ml.load_programs(more) == advice["programs"]


def test_a_run_prints_what_locate_does_and_its_session_holds_it(run, tmp_path):
    ml.save_experiment(bright(), path := tmp_path / "e.toml")
    printed = run(
        "run", path, "--target-nm", 0.2, "--json", "--save", saved := tmp_path / "r.magloc"
    )
    assert (printed["status"], printed["run"]["ending"]) == ("unique", "target_reached")
    assert printed["candidates"][0]["position_nm"] == pytest.approx((-0.5, 1, 5), abs=0.6)
    session = ml.load_session(saved)
    assert session.run.is_simulated and len(session.run.texts) == printed["run"]["results"]


def test_a_paused_run_says_why(run, tmp_path):
    ml.save_experiment(bright(), path := tmp_path / "e.toml")
    (results := tmp_path / "share/results").mkdir(parents=True)
    (results / "0001.json").write_text('{"error": "no laser"}')
    printed = run("run", path, "--folder", results.parent, "--json")
    assert (printed["run"]["state"], printed["warnings"][0]["code"]) == (
        "paused",
        "instrument_fault",
    )


def test_plugins_never_replace_what_a_lab_has_filled_in(run, tmp_path):
    assert run("plugins", tmp_path).count("Wrote") == 12
    (tmp_path / "bridge.py").write_text("mine")
    assert run("plugins", tmp_path).count("Kept") == 3
    assert (tmp_path / "bridge.py").read_text() == "mine"
    assert (tmp_path / "exchange").as_posix() in (tmp_path / "magloc.cfg").read_text()


def test_a_depth_takes_the_field_and_the_isotope_from_flags_or_an_experiment(run, tmp_path):
    lines = (DATA / "inputs/xy8-15n-tilted-field.csv").read_text().splitlines()
    (bare := tmp_path / "bare.csv").write_text("\n".join(lines[1:]))
    one_field = edited(bench_pair("15N"), fields=(ml.model.Field((0, 0, 1), 40),))
    ml.save_experiment(one_field, path := tmp_path / "e.toml")
    for flags in (
        ["--field-mT", 40, "--nitrogen", "15N"],
        ["--experiment", path],
        ["--odmr-MHz", 1750, 3992],
    ):
        printed = run("depth", bare, "--pulses", 8, "--json", *flags)
        assert (printed["depth_nm"], printed["warnings"][0]["code"]) == (None, "nitrogen")
    printed = run("fit", bare, "--pulses", 8, "--field-mT", 40, "--nitrogen", "15N", "--json")
    assert printed["warnings"][0]["code"] == "nitrogen"


def test_a_source_that_is_too_faint_gets_a_verdict_and_no_error(run, tmp_path):
    hopeless = ml.load_experiment(DATA / "inputs/hopeless-run.toml")
    faint = edited(hopeless, source__spins=1).with_uncertainty("source.spins", None)
    ml.save_experiment(faint, path := tmp_path / "faint.toml")
    verdict = run("plan", path, "--json")["feasibility"]
    assert (verdict["verdict"], verdict["hours_high"]) == ("out_of_reach", None)
    assert "One electron" in (text := run("plan", path)) and "blind spot" not in text
