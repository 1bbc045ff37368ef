"""A lab's file gives the right depth, a question, or a warning; never another number in silence."""

import dataclasses
import json
import re

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lab import pham_sweep
from scipy.io import savemat
from support import DATA, codes, miss_nm

import magloc_core as ml
from magloc_core.files import Session, read_sweeps_of_one_nv, save_session
from magloc_core.files.sweeps.repeats import averaged
from magloc_core.model import Measurements, replaced
from magloc_core.solve.sweeps.joint import _scatter

INPUTS = DATA / "inputs"
SWEEP = pham_sweep(7, 64, np.random.default_rng(1))[0]
TAU, COHERENCE = SWEEP.tau_ns, SWEEP.value
FIELD_MT = ml.fit_depth(SWEEP).field_mT


def depth(path, pulses, setup=None, **options):
    sweeps = read_sweeps_of_one_nv(INPUTS / path, ml.ReadOptions(**options))
    return ml.fit_depth(sweeps, pulses, 60, **setup or {})


def said(result):
    return " ".join(notice.message for notice in result.warnings)


@pytest.mark.parametrize(
    ("name", "pulses", "options", "depth_nm", "words"),
    [
        ("raw-fluorescence-one-trace.csv", 64, {}, 16.8, "--zero-level"),
        ("raw-fluorescence-one-trace.csv", 64, {"zero_level": 118}, 8, ""),
        ("half-spacing-axis.csv", 32, {}, 5, "half the pulse spacing"),
        ("half-spacing-axis.csv", 32, {"tau_convention": "half"}, 5, ""),
        ("inverted-sign.csv", 64, {}, 6, "sign is turned"),
        ("bright-and-dark-references.csv", 80, {}, 8, "(signal - dark_reference)"),
        ("bright-and-dark-references.csv", 80, {"formula": "(c2−c4)/(c3−c4) − 0.5"}, 8, ""),
        ("two-phases-four-arrays.npz", 72, {}, 8, "signal1 / reference1 - signal2"),
        ("nested-runs.json", 64, {}, 7, "2 × 12 × 41"),
        ("error-headed-ste.csv", 72, {"signal": "coherence"}, 7.5, ""),
        ("runs-with-own-pulses.h5", None, {"signal": "coherence"}, 8, ""),
        ("pulse-number-sweep.csv", None, {}, 7, "own decay"),
    ],
)
def test_each_file_gives_its_depth(name, pulses, options, depth_nm, words):
    fit = depth(name, pulses, **options)
    assert fit.depth_nm == pytest.approx(depth_nm, rel=0.035)
    assert words in said(fit) if words else not fit.warnings
    assert "not used" not in said(fit) or name.endswith("json")


def test_errors_under_another_name_are_kept():
    assert depth("error-headed-ste.csv", 72).depth_error_nm == pytest.approx(0.06, abs=0.015)


def test_a_pulse_sweeps_error_is_the_size_of_its_misses(tmp_path):
    rng, counts, misses = np.random.default_rng(3), np.arange(8, 201, 8), []
    on_the_dip = np.array([pham_sweep(7, n, rng, noise=0)[0].value[40] for n in counts])
    for _ in range(16):
        decay = np.exp(-counts * TAU[40] / 200e3 * rng.exponential())
        value, error = rng.normal(on_the_dip * decay, 0.01), np.full(len(counts), 0.01)
        path = written(tmp_path, "n_pulses,coherence,error", counts, value, error)
        fit = depth(path, None, {"field_mT": 20})
        misses.append((fit.depth_nm - 7) / fit.depth_error_nm)
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 1.5


def written(folder, heading, *columns):
    np.savetxt(folder / "own.csv", np.c_[columns], "%.9g", ",", header=heading, comments="")
    return folder / "own.csv"


@pytest.mark.parametrize(
    ("heading", "zero", "gain"),
    [
        ("signal", 0.0255, 0.0045),
        ("contrast", 0.15, 0.15),
        ("signal", -0.15, 0.15),
        ("y", 0.7, -0.2),
    ],
)
@pytest.mark.slow
def test_one_phase_on_any_scale_needs_its_zero(tmp_path, heading, zero, gain):
    path = written(tmp_path, f"tau_ns,{heading}", TAU, zero + gain * COHERENCE)
    assert "--zero-level" in said(depth(path, 64))
    assert depth(path, 64, zero_level=zero).depth_nm == pytest.approx(7, rel=0.01)
    with pytest.raises(ml.InputError, match="not on the scale"):
        depth(path, 64, zero_level=100 * zero)


def test_a_phase_called_x_is_no_axis(tmp_path):
    level = np.linspace(3e6, 2.9e6, len(TAU))
    plus, minus = (level * (0.85 + sign * 0.15 * COHERENCE) for sign in (1, -1))
    path = written(tmp_path, "tau_ns,sig_x,ref_x,sig_mx,ref_mx", TAU, plus, level, minus, level)
    assert depth(path, 64).depth_nm == pytest.approx(7, rel=0.01)


@pytest.mark.parametrize("heading", ["# XY8-N\nN", "XY8 order", "# xy8\nblocks", "N", "blocks"])
def test_blocks_are_not_taken_for_pulses_in_silence(tmp_path, heading):
    sweep = ml.read_sweep(INPUTS / "pulse-number-sweep.csv")
    path = written(tmp_path, f"{heading},coherence", sweep.pulse_counts // 8, sweep.value)
    if heading == "blocks":
        with pytest.raises(ml.InputError, match="XY8 blocks"):
            depth(path, None, {"field_mT": 25})
    elif heading == "N":
        assert "XY8 blocks" in said(depth(path, None, {"field_mT": 25}))
    else:
        assert depth(path, None, {"field_mT": 25}).depth_nm == pytest.approx(7, rel=0.05)


def test_averaged_repeats_have_a_smaller_error():
    repeats = [pham_sweep(7, 64, np.random.default_rng(seed))[0] for seed in range(9)]
    mean, exact = averaged(repeats, "nine"), pham_sweep(7, 64, np.random.default_rng(0), noise=0)[0]
    assert np.std((mean.value - exact.value) / mean.error) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("name", "pulses", "code", "words"),
    [
        ("xy8-15n-tilted-field.csv", 8, "nitrogen", "¹⁵N"),
        ("carbon-dip-45mT.csv", 16, "wrong_line", "¹³C"),
    ],
)
def test_anothers_dip_gives_no_depth(name, pulses, code, words):
    fit = depth(name, pulses)
    assert (fit.depth_nm, fit.status, codes(fit)) == (None, "wrong_line", {code})
    assert words in said(fit)


def test_with_no_field_the_one_that_the_dip_implies_is_stated():
    blind = replaced(ml.read_sweep(INPUTS / "xy8-15n-tilted-field.csv"), ("field_mT",), None)
    fit = ml.fit_depth(blind, 8)
    assert re.search(r"if the field was 3\d", fit.summary) and "--field-mT" in said(fit)
    assert ml.fit_depth(blind, 8, field_mT=40).depth_nm is None


def test_a_harmonic_and_a_field_that_nothing_fits_are_named():
    third = ml.read_sweep(INPUTS / "third-harmonic.csv")
    found = ml.fit_depth(third, 16, field_mT=10.1)
    assert found.depth_nm == pytest.approx(ml.fit_depth(third, 16, harmonic=3).depth_nm)
    assert "harmonic 3" in said(found)
    assert "wrong_line" in codes(ml.fit_depth(SWEEP, field_mT=1.3 * FIELD_MT))
    assert not ml.fit_depth(SWEEP, field_mT=1.01 * FIELD_MT).warnings
    fluorine = ml.fit_depth(SWEEP, field_mT=FIELD_MT * 42.577 / 40.078)
    assert fluorine.depth_nm is None and "¹⁹F" in said(fluorine)


@pytest.mark.parametrize(("strength_mT", "tilt_deg"), [(FIELD_MT, 25), (150, 4)])
def test_two_lines_give_the_strength_and_the_tilt(strength_mT, tilt_deg):
    tilt, spin_x = np.radians(tilt_deg), (np.eye(3, k=1) + np.eye(3, k=-1)) / 2**0.5
    zeeman = 28.025 * strength_mT * (np.cos(tilt) * np.diag([1, 0, -1]) + np.sin(tilt) * spin_x)
    energies, states = np.linalg.eigh(np.diag([2870, 0, 2870]) + zeeman)
    zero = np.abs(states[1]).argmax()
    fit = ml.fit_depth(SWEEP, odmr_MHz=np.abs(np.delete(energies, zero) - energies[zero]).tolist())
    assert (fit.known_field_mT, fit.tilt_deg) == pytest.approx((strength_mT, tilt_deg), rel=0.01)
    assert ("--field-angle-deg" in said(fit)) == (tilt_deg > 10)


@pytest.mark.parametrize(
    "comment",
    [
        "B = 20 mT",
        "field: 200G",
        "B0 (mT): 20,0",
        "magnetic field of 0.02 T, 2.3 GHz",
        "at 200 Gauss",
    ],
)
def test_the_field_is_read_from_a_comment(comment):
    text = f"# {comment}; 14N\n" + (INPUTS / "clean.csv").read_text()
    (sweep,) = ml.parse_measurements(text).parts
    assert (sweep.field_mT, sweep.nitrogen, sweep.field) == (20, "14N", None)


def test_a_session_keeps_what_a_sweep_knows(tmp_path):
    names = ("pulse-number-sweep.csv", "xy8-15n-tilted-field.csv")
    old = tuple(ml.read_sweep(INPUTS / name) for name in names)
    experiment = ml.load_experiment(INPUTS / "pair.toml")
    save_session(Session(experiment, depth_data=Measurements(old)), tmp_path / "s.magloc")
    pulses, tilted = ml.load_session(tmp_path / "s.magloc").depth_data.parts
    assert (pulses.pulse_counts.tolist(), pulses.tau_ns[0]) == (list(range(8, 201, 8)), 469.7)
    assert (tilted.field_mT, tilted.nitrogen, tilted.is_zero_stated) == (40, "15N", False)


def test_a_formula_carries_its_errors(tmp_path):
    rows = "".join(f"{500 + k};6,5;0,3;4,0;0,2\n" for k in range(9))
    (path := tmp_path / "f.csv").write_text("tau_ns;PL (kcps);PL err;my ref;my ref err\n" + rows)
    sweep = ml.read_sweep(path, ml.ReadOptions(formula='PL / "my ref" + PL^2 - pl * pl'))
    assert sweep.value == pytest.approx(6.5 / 4) and not sweep.notices
    assert sweep.error == pytest.approx(np.hypot(0.3 / 4, 6.5 * 0.2 / 16))


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("open('x')", "no arithmetic"),
        ("signal.real", "no arithmetic"),
        ("signal +", "no arithmetic"),
        ("signl", "there are tau_ns, signal"),
        ("9^9^9", "names no column"),
        ("signal * 9^9^9", "no number"),
        ("-" * 2000 + "signal", "limit"),
    ],
)
def test_a_formula_is_arithmetic_only(formula, cause):
    with pytest.raises(ml.InputError, match=cause):
        ml.read_sweep(INPUTS / "clean.csv", ml.ReadOptions(formula=formula))


@pytest.mark.parametrize(("how", "count"), [(None, 2), ("separate", 2), ("average", 1)])
def test_repeats_are_not_subtracted(how, count):
    sweeps = ml.read_sweeps(INPUTS / "two-repeats.csv", ml.ReadOptions(third_column=how))
    assert [ml.fit_dip(each, 32).chi for each in sweeps] == pytest.approx([0.5] * count, abs=0.02)
    with pytest.raises(ml.AmbiguousInput):
        ml.read_sweeps(INPUTS / "two-repeats.csv", ml.ReadOptions(ask=True))


def test_what_is_no_dip_is_called_by_its_name():
    with pytest.raises(ml.InputError, match="sweeps the number of pulses"):
        ml.fit_dip(ml.read_sweep(INPUTS / "pulse-number-sweep.csv"), 32)
    bath = ml.fit_dip(ml.read_sweep(INPUTS / "carbon-bath-revivals.csv"), 4)
    assert (bath.chi, codes(bath)) == (None, {"carbon_bath"}) and "15.6 µs" in said(bath)
    many = ml.fit_dip(ml.read_sweep(INPUTS / "cpmg32-single-carbons-coarse.csv"), 32)
    assert "narrow_dips" in codes(many) and f"{20 - len(many.dips)} further dips" in said(many)
    deep = ml.fit_dip(pham_sweep(3, 64, np.random.default_rng(2))[0], fit_linewidth=True)
    assert deep.chi > 5 and not codes(deep) & {"carbon_bath", "more_dips", "narrow_dips"}


def test_a_carbon_bath_among_the_sweeps_does_not_bend_the_depth():
    bath = ml.read_sweep(INPUTS / "carbon-bath-revivals.csv")
    bath = dataclasses.replace(bath, error=None, pulses=4, field_mT=None)
    together, alone = ml.fit_depth([SWEEP, bath]), ml.fit_depth(SWEEP)
    assert together.depth_nm == pytest.approx(alone.depth_nm, rel=1e-3)
    assert {"carbon_bath", "no_dip"} <= codes(together)


def test_the_noise_of_a_carbon_bath_without_errors_is_not_taken_for_zero():
    bath = ml.read_sweep(INPUTS / "carbon-bath-revivals.csv")
    bath = dataclasses.replace(bath, error=None, pulses=4)
    held = ml.fit_dip(bath, resonance_tau_ns=1000)
    assert _scatter(bath, held, "gaussian") > 0.01  # its points scatter by 0.02


def test_matlab_text_and_cells():
    sweep = ml.read_sweep(INPUTS / "matlab73-char-text.mat")
    assert (sweep.field, sweep.coherence, sweep.pulses) == (1, "ghz", 32)
    data = ml.read_measurements(INPUTS / "matlab73-cell-of-names.mat")
    result = ml.locate(ml.load_experiment(INPUTS / "pair.toml"), data, posterior=False)
    assert miss_nm(result, (1, -1.5, 5.5)) < 0.05


def test_a_matlab_struct_array_keeps_each_runs_pulses(tmp_path):
    with h5py.File(tmp_path / "runs.mat", "w") as file:
        (runs := file.create_group("runs")).attrs["MATLAB_class"] = np.bytes_("struct")
        for name, values in {
            "tau_ns": [TAU, TAU],
            "signal": [COHERENCE] * 2,
            "pulses": [48, 64],
        }.items():
            held = [
                file.create_dataset(f"#refs#/{name}{k}", data=np.atleast_2d(v))
                for k, v in enumerate(values)
            ]
            runs.create_dataset(name, data=[[each.ref] for each in held], dtype=h5py.ref_dtype)
    assert [sweep.pulses for sweep in ml.read_sweeps(tmp_path / "runs.mat")] == [48, 64]


def test_links_and_images_are_named_and_never_loaded(tmp_path, monkeypatch):
    assert "raw-errors.h5" in ml.read_sweep(INPUTS / "link-to-missing-file.h5").notices[0].message
    with pytest.raises(ml.InputError, match=r"'signal' \(a link to the file raw-signal"):
        ml.read_sweep(INPUTS / "signal-in-missing-file.h5")
    sizes, read = [], h5py.Dataset.__getitem__
    monkeypatch.setattr(
        h5py.Dataset, "__getitem__", lambda own, at: sizes.append(own.size) or read(own, at)
    )
    sweep = ml.read_sweep(INPUTS / "sweep-with-camera-image.h5")
    assert "camera/frames" in sweep.notices[0].message and max(sizes) == 41
    image = np.zeros((len(TAU), 30_000), np.uint8)
    for name, save in (("a.npz", np.savez_compressed), ("a.mat", lambda p, **a: savemat(p, a))):
        save(tmp_path / name, tau_ns=TAU, signal=COHERENCE, image=image)
        assert "'image'" in ml.read_sweep(tmp_path / name).notices[0].message


@pytest.mark.parametrize("strength_error_mT", [None, 0.5])
def test_a_warm_samples_lines_are_fitted_with_its_splitting(strength_error_mT):
    experiment = ml.load_experiment(INPUTS / "warm-pair.toml")
    for number in (1, 2, 3):
        experiment = experiment.with_uncertainty(f"field.{number}.strength_mT", strength_error_mT)
    result = ml.locate(experiment, ml.read_measurements(INPUTS / "warm-pair-coherences.csv"), False)
    assert result.status == "unique" and miss_nm(result, (1.2, -0.8, 6.2)) < 0.07
    assert result.parameters["qubit.1.splitting_MHz"].value == pytest.approx(2866, abs=0.4)


def layouts(rng):
    """The columns that labs save, for the one coherence."""

    def light(coherence, level=4e6):
        return rng.poisson(level * (0.85 + 0.15 * coherence) + 0 * TAU)

    up, down, noise = light(COHERENCE), light(-COHERENCE), rng.normal(0, 0.003, (3, len(TAU)))
    return {
        "coherence": {"coherence": COHERENCE},
        "backwards": {"contrast": -0.3 * COHERENCE, "ste": 0.003 + 0 * TAU},
        "population": {"signal": (1 + COHERENCE) / 2},
        "named population": {"population": (1 + COHERENCE) / 2},
        "counts": {"counts": up},
        "rate": {"signal": up / 3e4},
        "normalised": {"signal": up / 4e6},
        "phases": {"signal1": down, "signal2": up},
        "reference": {"signal": up, "reference": light(1)},
        "levels": {"dark": light(-1), "sig": up, "bright": light(1)},
        "numbered levels": {"signal": up, "ref_0": light(1), "ref_1": light(-1)},
        "four": {
            "sig_a": up,
            "ref_a": light(1),
            "sig_b": light(-COHERENCE, 5e6),
            "ref_b": light(1, 5e6),
        },
        "repeats": {f"signal{k}": COHERENCE + noise[k] for k in (1, 2)},
        "runs": {f"coherence run {k}": COHERENCE + noise[k] for k in range(3)},
    }


AXES = {
    "tau_ns": TAU,
    "Delay (us)": TAU / 1e3,
    "tau (s)": TAU / 1e9,
    "tau/2 (ns)": TAU / 2,
    "wait_ns": TAU / 2,
}


def write(path, columns, container):
    note, table = f"B = {FIELD_MT:.1f} mT", np.array(list(columns.values()), float)
    plain = {
        re.sub(r"\W+", "_", name.replace("/2", " half")).strip("_"): v
        for name, v in columns.items()
    }
    match container:
        case "csv":
            np.savetxt(
                path, table.T, delimiter=",", header=f"# {note}\n" + ",".join(columns), comments=""
            )
        case "rows":
            lines = (
                "\t".join([name, *map(str, own)])
                for name, own in zip(columns, table.tolist(), strict=True)
            )
            path.write_text(f"# {note}\n" + "\n".join(lines))
        case "json":
            path.write_text(
                json.dumps({"note": note, "data": dict(zip(plain, table.tolist(), strict=True))})
            )
        case "npz":
            np.savez(path, B_mT=FIELD_MT, **plain)
        case "mat":
            savemat(path, {"run": plain | {"field_G": 10 * FIELD_MT}})
        case "h5":
            with h5py.File(path, "w") as file:
                file.attrs["comment"] = note
                file.update({f"scan/{name}": values for name, values in plain.items()})


@settings(max_examples=20)
@given(
    layout=st.sampled_from(list(layouts(np.random.default_rng(0)))),
    axis=st.sampled_from(list(AXES)),
    container=st.sampled_from(["csv", "rows", "json", "npz", "mat", "h5"]),
    is_reversed=st.booleans(),
)
@pytest.mark.slow
def test_any_layout_gives_the_true_depth_or_a_question(
    tmp_path_factory, layout, axis, container, is_reversed
):
    columns = {axis: AXES[axis]} | layouts(np.random.default_rng(3))[layout]
    path = tmp_path_factory.mktemp("layout") / f"sweep.{container}"
    write(path, {k: v[::-1] if is_reversed else v for k, v in columns.items()}, container)
    has_open_zero = layout in ("population", "counts", "rate", "normalised", "reference")
    try:
        fit = depth(path, 64)
    except ml.InputError as question:
        assert has_open_zero or isinstance(question, ml.AmbiguousInput), question
        assert isinstance(question, ml.AmbiguousInput) or "--zero-level" in str(question)
        return
    if has_open_zero:
        assert "--zero-level" in said(fit)
    else:
        assert fit.depth_nm == pytest.approx(7, rel=0.03), said(fit)


@pytest.mark.parametrize(
    ("layout", "advice", "options"),
    [
        ("population", "--signal population", {"signal": "population"}),
        ("population", "--zero-level", {"zero_level": 0.5}),
        ("counts", "--zero-level", {"zero_level": 3.4e6}),
        ("rate", "--zero-level", {"zero_level": 3.4e6 / 3e4}),
        ("reference", "--zero-level", {"zero_level": 0.85}),
        ("repeats", "--third-column average", {"third_column": "average"}),
    ],
)
def test_following_a_messages_advice_gives_the_true_depth(tmp_path, layout, advice, options):
    write(
        path := tmp_path / "s.csv",
        {"tau_ns": TAU} | layouts(np.random.default_rng(3))[layout],
        "csv",
    )
    try:
        words = said(depth(path, 64))
    except ml.InputError as error:
        words = str(error)
    assert advice in words
    assert depth(path, 64, **options).depth_nm == pytest.approx(7, rel=0.03)
