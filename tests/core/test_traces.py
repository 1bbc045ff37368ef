"""What a file holds: ODMR, Rabi, Ramsey and echo traces, in the layouts that labs save."""

import json

import numpy as np
import pytest
from lab_traces import KINDS, trace_file
from support import DATA, codes

import magloc_core as ml
from magloc_core.files import FolderWatch, Ledger, Watched

INPUTS = DATA / "inputs"
TAU_NS = np.linspace(480.4, 587.2, 56)


def depth_of(path, pulse_length_ns=0.0, **options):
    sweeps = ml.read_sweeps(path, ml.ReadOptions(**options))
    return ml.fit_depth(sweeps, 48, 60, field_mT=22, pulse_length_ns=pulse_length_ns)


def coherence():
    """Of an NV that is 7 nm deep."""
    return np.loadtxt(INPUTS / "heading-two-brackets.csv", delimiter=",", skiprows=1)[:, 1]


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_recognised_and_its_errors_hold_the_truth(kind, tmp_path):
    for seed in range(4):
        path, truth = trace_file(kind, seed, tmp_path)
        found = ml.inspect(path).to_dict()
        assert found["kind"] == kind
        for name, value in truth.items():
            errors = np.array(found[f"{name}_error"])
            assert np.all(np.abs(found[name] - value) < 4 * errors) and np.all(errors < 0.2 * value)


def test_the_side_lobes_of_a_doublet_make_no_third_line(tmp_path):
    for seed in (3, 17, 20):
        found = ml.inspect(trace_file("odmr", seed, tmp_path)[0])
        assert len(found.lines_MHz) == 2 and found.nitrogen == "15N"


@pytest.mark.parametrize(
    "name",
    [
        "alternating-with-common-hump.dat",
        "sweep-beside-datetime.mat",
        "heading-two-brackets.csv",
        "numbers-as-headings.csv",
        "axis-as-range.json",
        "runs-of-xy-pairs.json",
    ],
)
def test_layouts_give_the_true_depth(name):
    found = depth_of(INPUTS / name)
    assert found.depth_nm == pytest.approx(7, abs=0.12)
    assert ("datetime" in str(found), "is built" in str(found)) == (".mat" in name, "range" in name)


def test_an_axis_from_edge_to_edge_is_noticed_with_long_and_with_short_pulses(tmp_path):
    path = INPUTS / "tau-without-pulse.csv"
    assert "--tau-convention edge" in str(depth_of(path))
    assert depth_of(path, 48).depth_nm == pytest.approx(7, abs=0.12)
    stated = ml.read_sweep(path, ml.ReadOptions(tau_convention="edge", pulse_length_ns=48))
    assert stated.tau_ns[0] == pytest.approx(480.4)
    np.savetxt(
        path := tmp_path / "a.csv", np.c_[TAU_NS - 12, coherence()], header="tau_ns coherence"
    )
    assert "edge to edge" in str(unknown := depth_of(path)) and unknown.depth_nm < 6.88
    assert depth_of(path, 12).depth_nm == pytest.approx(7, abs=0.08)


@pytest.mark.slow
def test_other_traces_give_their_values_and_no_depth():
    rabi, odmr, echo = (
        ml.inspect(INPUTS / f"{name}.csv")
        for name in ("rabi-as-sweep", "odmr-bare-GHz", "echo-decay-with-offset")
    )
    assert rabi.rabi_period_ns == pytest.approx(520, abs=8) and echo.t2_us == pytest.approx(
        2.6, abs=0.1
    )
    assert odmr.lines_MHz == pytest.approx([2781, 2963], abs=0.3)
    found = depth_of(INPUTS / "rabi-as-sweep.csv")
    assert found.depth_nm is None and "other_kind" in codes(found)
    assert depth_of(INPUTS / "rabi-as-sweep.csv", kind="decoupling").depth_nm
    assert "echo" in str(fit := ml.fit_dip(ml.read_sweep(INPUTS / "echo-decay-with-offset.csv"), 1))
    assert codes(fit) == {"other_kind"}
    with pytest.raises(ml.InputError, match="is an ODMR spectrum"):
        ml.read_sweep(INPUTS / "odmr-bare-GHz.csv")
    as_time = ml.read_sweep(INPUTS / "odmr-bare-GHz.csv", ml.ReadOptions(tau_unit="us"))
    assert "doubtful_kind" in {each.code for each in as_time.notices}


def test_a_doubtful_kind_is_asked_and_a_stated_pulse_count_settles_it(tmp_path):
    t_us = np.linspace(0, 30, 80)
    value = 0.6 + 0.4 * np.cos(t_us / 2) + np.random.default_rng(0).normal(0, 0.01, 80)
    np.savetxt(path := tmp_path / "a.csv", np.c_[t_us, value], header="time_us signal")
    with pytest.raises(ml.AmbiguousInput, match="may be a decoupling sweep, or a Rabi"):
        ml.inspect(path)
    assert ml.inspect(path, ml.ReadOptions(kind="rabi")).rabi_period_ns == pytest.approx(
        12566, rel=0.01
    )
    assert ml.read_sweep(path).notices[0].code == "doubtful_kind"
    path.write_text("# pulses: 4\n" + path.read_text())
    assert ml.inspect(path).kind == "decoupling"


def qudi_file(path, head, *columns):
    np.savetxt(path, np.column_stack(columns), delimiter="\t", comments="#", header=head)
    return path


def test_qudis_own_layouts(tmp_path):
    rng, f_Hz = np.random.default_rng(1), np.arange(2.45e9, 3.29e9, 2e6)
    saved = "Saved Data from the class {}_logic on 02.08.2022.\n\n{}\nData:\n=====\n{}"
    lines_MHz = np.array([2750, 2780, 2840, 2866, 2894, 2917, 2970, 2992.0])
    dips = np.sum(0.5 ** (((f_Hz[:, None] / 1e6 - lines_MHz) / 5) ** 2), axis=1)
    head = saved.format("odmr", "Run Time (s): 600", "frequency (Hz)\tcount data (counts/s)\t")
    path = qudi_file(tmp_path / "a.dat", head, f_Hz, rng.normal(6.5e6 * (1 - 0.01 * dips), 2500))
    assert ml.inspect(path).lines_MHz == pytest.approx(lines_MHz, abs=0.4)
    head, t_s = (
        saved.format("pulsed_measurement", "alternating: {}", "Controlled variable({})\t{}"),
        np.arange(50) * 3e-9,
    )
    signal, error = rng.normal(1 + 0.2 * np.cos(2 * np.pi * t_s / 60e-9), 0.02), np.full(50, 0.02)
    path = qudi_file(path, head.format(False, "s", "Signal\tError"), t_s, signal, error)
    assert ml.inspect(path).rabi_period_ns == pytest.approx(60, abs=1)
    f_MHz = 2850.0 + np.arange(50)
    signal = rng.normal(1.1 - sum(0.1 / (1 + (f_MHz - f) ** 2 / 1.5) for f in (2867, 2871)), 0.003)
    path = qudi_file(
        path, head.format(False, "Hz", "Signal\tError"), 1e6 * f_MHz, signal, error / 6
    )
    assert (found := ml.inspect(path)).lines_MHz == pytest.approx([2867, 2871], abs=0.2)
    assert found.nitrogen is None
    # Two phases with a common hump look like repeats, but the file says what they are.
    hump, columns = 0.9 + 0.1 * np.sin(np.linspace(0, np.pi, 56)), "Signal\tSignal2\tError\tError2"
    phases = [hump - 0.02 * coherence(), hump + 0.02 * coherence(), *np.full((2, 56), 3e-4)]
    path = qudi_file(path, head.format(True, "s", columns), 1e-9 * TAU_NS, *phases)
    assert depth_of(path).depth_nm == pytest.approx(7, abs=0.1)
    assert (
        len(
            ml.read_sweeps(
                qudi_file(path, head.format(False, "s", columns), 1e-9 * TAU_NS, *phases)
            )
        )
        == 2
    )


def runs_file(path, light, **more):
    """JSON in a .txt file, with runs of signal and reference, and a unit beside each value."""
    rng = np.random.default_rng(2)
    signal, reference = (
        rng.poisson(600 * light, (100, len(light))),
        rng.poisson(600, (100, len(light))),
    )
    content = {
        "rabi_period": 61,
        "num_steps": len(light),
        "sig_counts": signal,
        "ref_counts": reference,
    }
    content["norm_avg_sig"] = signal.mean(axis=0) / reference.mean(axis=0)
    content = {name.replace("_units", "-units"): own for name, own in (content | more).items()}
    path.write_text(json.dumps(content, default=np.ndarray.tolist))
    return path


def test_runs_whose_axis_is_only_described(tmp_path):
    path, f_MHz = tmp_path / "a.txt", np.linspace(-6, 6, 121)
    light = 1 - sum(0.1 / (1 + (2 * (f_MHz - f)) ** 2) for f in (-2.16, 0, 2.16))
    axis = {"freq_center": 2.9, "freq_range": 0.012, "freq_center_units": "GHz"}
    found = ml.inspect(runs_file(path, light, **axis))
    assert (found.nitrogen, found.centres_MHz) == ("14N", pytest.approx([2900], abs=0.05))
    t_ns = np.linspace(0, 1.5e6, 21)
    axis = {"precession_time_range": [0, 1.5e6], "precession_time_range_units": "ns", "taus": t_ns}
    runs_file(path, 0.88 + 0.12 * np.exp(-((2 * t_ns / 1.3e6) ** 3)), **axis)
    found = ml.inspect(path, ml.ReadOptions(tau_convention="half"))
    assert (found.t2_us, found.t2_exponent) == pytest.approx((1300, 3), rel=0.15)
    t_ns = np.linspace(0, 3000, 151)
    fringes = np.cos(8e-3 * np.pi * t_ns) * (1 + 2 * np.cos(4.32e-3 * np.pi * t_ns)) / 3
    runs_file(path, 0.88 - 0.12 * fringes * np.exp(-t_ns / 900), taus=t_ns, taus_units="ns")
    assert ml.inspect(path).kind == "ramsey" and depth_of(path).depth_nm is None


@pytest.mark.parametrize("is_one_array", [False, True])
def test_nested_runs_with_bright_and_dark_references_and_an_unused_image(is_one_array, tmp_path):
    rng, levels = (
        np.random.default_rng(3),
        [0.85 + 0.15 * coherence(), np.ones(56), np.full(56, 0.7)],
    )
    counts = rng.poisson(1e5 * np.array(levels), (20, 3, 56))
    apart = dict(zip(("signal", "bright", "dark"), counts.swapaxes(0, 1), strict=True))
    np.savez(
        path := tmp_path / "a.npz", tau_ns=TAU_NS, **{"counts": counts} if is_one_array else apart
    )
    assert depth_of(path).depth_nm == pytest.approx(7, abs=0.12)
    np.savez(path, tau_ns=TAU_NS, coherence=coherence(), image=rng.random((56, 40)))
    assert ml.read_sweep(path).notices[0].message == "a.npz: not used: 'image' (56 × 40)."


def test_refusals_and_empty_results_name_the_true_cause(tmp_path):
    with pytest.raises(ml.InputError, match="one column of numbers, and no axis"):
        ml.read_sweep(INPUTS / "one-column.txt")
    (blank := tmp_path / "blank.csv").write_text("time_ns,signal\n150,\n300,\n450,\n")
    with pytest.raises(ml.InputError, match="column 'signal' is empty in every row"):
        ml.read_sweep(blank)
    comb = ml.fit_dip(ml.read_sweep(INPUTS / "long-fine-carbon-comb.csv"), 128)
    assert "steps of 10 ns" in str(comb)
    rows = [f"{tau_ns:.1f},{value:.4f}" for tau_ns, value in zip(TAU_NS, coherence(), strict=True)]
    for head, gap in (("", 0), ("", 9), ("tau_ns,coherence\n", 0), ("x,y\n", 0)):
        holed = [row.split(",")[0] + "," if k == gap else row for k, row in enumerate(rows)]
        (path := tmp_path / "a.csv").write_text(head + "\n".join(holed))
        sweep = ml.read_sweep(path, ml.ReadOptions(tau_unit="ns"))
        assert len(sweep) == 55 and "missing_points" in {each.code for each in sweep.notices}
    counts = 8 * np.arange(1, 21)
    flat = np.random.default_rng(4).normal(1, 0.01, 20)
    np.savetxt(path, np.c_[counts, flat], "%g", header="pulses coherence")
    found = ml.fit_depth(ml.read_sweep(path, ml.ReadOptions(tau_ns=450)), field_mT=22)
    assert found.status == "no_dip" and "dip is at 534 ns, so this sweep lies off it" in str(found)


@pytest.mark.parametrize(
    "head", ["pulse_length_ns,signal", "signal,pulse_length_ns", "mw width (ns),signal\n-,-"]
)
def test_the_one_column_with_a_unit_of_time_is_the_axis(head, tmp_path):
    time_ns = np.arange(0, 600, 8)
    signal = np.random.default_rng(0).normal(0.9 + 0.1 * np.cos(2 * np.pi * time_ns / 131), 0.005)
    columns = np.c_[signal, time_ns] if head.startswith("signal") else np.c_[time_ns, signal]
    np.savetxt(path := tmp_path / "a.csv", columns, "%g", ",", header=head, comments="")
    found = ml.inspect(path)
    assert found.rabi_period_ns == pytest.approx(131, abs=1)
    assert "assumed" not in {each.code for each in found.warnings}


def test_a_watched_folder_says_that_a_trace_is_of_another_kind(tmp_path):
    (tmp_path / "a.csv").write_bytes((INPUTS / "rabi-as-sweep.csv").read_bytes())
    watch = FolderWatch(iter(range(0, 1000, 10)).__next__)
    assert not any(watch.poll(Watched(str(tmp_path)), Ledger()) for _ in range(3))
    assert "Rabi oscillation" in str(*watch.refused.values())


def test_tables_and_programs_are_named():
    assert ml.inspect(DATA / "case/coherences.csv").kind == "table"
    assert ml.inspect(DATA / "case/programs.json").kind == "programs"
