"""Layouts that labs save. Unless stated, the dip is at 587.2 ns with χ = 0.5, under 32 pulses."""

import json
import os
import stat

import h5py
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat
from support import DATA, case, codes, edited, miss_nm

import magloc_core as ml
from magloc_core.files.disk import write_atomically

INPUTS = DATA / "inputs"
TAU, SIGNAL, ERROR = np.loadtxt(INPUTS / "clean.csv", delimiter=",", skiprows=1).T


def sweeps_in(path, **options):
    return ml.read_sweeps(path, ml.ReadOptions(**options))


@pytest.mark.parametrize(
    ("name", "options", "chis", "warning"),
    [
        ("clean.csv", {}, [0.5], None),
        ("signal-reference.csv", {}, [0.5], "assumed"),
        ("signal-reference.csv", {"third_column": "alternating"}, [0.5], None),
        ("population.csv", {}, [0.5], "assumed"),
        ("counts.csv", {}, [0.063], "single_trace"),
        ("counts.csv", {"zero_level": 170_000}, [0.5], None),
        ("peak.csv", {}, [0.5], "assumed"),
        ("two-nvs.csv", {}, [0.5, 0.2], "several_sweeps"),
        ("two-nvs.csv", {"trace": 2}, [0.2], "several_sweeps"),
        ("std-column.csv", {}, [0.5], None),
        ("total-time.csv", {"tau_convention": "total"}, [0.5], None),
        ("unit-in-name.csv", {"tau_convention": "frequency"}, [0.5], None),
        ("rows.dat", {"tau_unit": "us"}, [0.5], "assumed"),
        ("repeats.csv", {}, [0.5, 0.5], "several_sweeps"),
        ("column-pairs.csv", {}, [0.5], "assumed"),
        ("one-nan.csv", {}, [0.5], "missing_points"),
        ("arrays.npz", {}, [0.5], None),
    ],
)
def test_each_layout_gives_the_right_dip(name, options, chis, warning):
    fits = [ml.fit_dip(sweep, 32) for sweep in sweeps_in(INPUTS / name, **options)]
    assert [fit.chi for fit in fits] == pytest.approx(chis, rel=0.08)
    assert [fit.resonance_tau_ns for fit in fits] == pytest.approx([587.2] * len(chis), abs=1)
    assert warning in codes(fits[0]) if warning else not fits[0].warnings


@pytest.mark.parametrize(
    ("name", "option"),
    [("signal-reference.csv", "third_column"), ("total-time.csv", "tau_convention")],
)
def test_the_window_is_asked_what_the_command_line_assumes(name, option):
    assert "--" + option.replace("_", "-") in ml.read_sweep(INPUTS / name).notices[0].message
    with pytest.raises(ml.AmbiguousInput) as caught:
        sweeps_in(INPUTS / name, ask=True)
    assert caught.value.option == option


@pytest.mark.parametrize("name", ["qudi.csv", "qudi.npy"])
def test_qudis_other_storage(name):
    sweep = ml.read_sweep(INPUTS / name)
    fit = ml.fit_dip(sweep, sweep.suggested_pulses)
    assert (fit.resonance_tau_ns, fit.chi) == (
        pytest.approx(1174.24, abs=0.1),
        pytest.approx(1.008, abs=0.01),
    )


def test_qudis_metadata_outrank_its_notes(tmp_path):
    notes = (
        "# [General]\n# notes=was\n# alternating: False\n# pulses: 8\n# xy8_order: 3\n# "
        "tau,signal,error"
    )
    (tmp_path / "a.csv").write_text((INPUTS / "qudi.csv").read_text().replace("# [General]", notes))
    sweep = ml.read_sweep(tmp_path / "a.csv")
    assert (sweep.pulses, sweep.suggested_pulses, sweep.value[0]) == (
        None,
        96,
        pytest.approx(0.1508, abs=1e-4),
    )


def table(heading, *columns, mark=","):
    return (
        heading
        + "\n"
        + "".join(mark.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))
    )


TEXTS = {
    "per cent": table("tau (ns),Contrast (%),error", TAU, 100 * SIGNAL, 100 * ERROR),
    "origin": table(
        "Delay\tCoherence\tyEr±\nµs\ta.u.\ta.u.\nXY8-4\tNV #3, oil\tone sigma",
        TAU / 1e3,
        SIGNAL,
        ERROR,
        mark="\t",
    ),
    "named rows": "".join(
        f"{name};" + ";".join(map(str, row)).replace(".", ",") + "\n"
        for name, row in [("Tau [ns]", TAU), ("Signal", SIGNAL), ("SEM", ERROR)]
    ),
    "labels": table(
        "note,TAU_NS,SIGNAL,SD,T (K)", ["#1 a b"] * 41, TAU, SIGNAL, ERROR, [295.1] * 41
    ).replace("#1 a b", "NV #1 b"),
    "two lines in a label": table("tau_ns,signal,error,note", TAU, SIGNAL, ERROR, ['"a\nb"'] * 41),
    "dashes for units": table("tau_ns,signal,error\n-,-,-", TAU, SIGNAL, ERROR),
    "remarks": table("tau_ns signal error", TAU, SIGNAL, [f"{e} # fine" for e in ERROR], mark=" "),
    "half": table("tau_half_us,coherence,coherence_std", TAU / 2e3, SIGNAL, ERROR),
    "both axes": table("total time (us),tau (ns),signal,error", TAU * 0.032, TAU, SIGNAL, ERROR),
    "a count column": table("pulses,tau_ns,signal,error", [32] * 41, TAU, SIGNAL, ERROR),
    "records": json.dumps(
        [{"tau_ns": t, "signal": s, "error": e} for t, s, e in zip(TAU, SIGNAL, ERROR, strict=True)]
    ),
    "nested": json.dumps(
        {
            "pulses": 32,
            "data": {"tau_s": list(TAU / 1e9), "signal": list(SIGNAL), "std": list(ERROR)},
        }
    ),
}


def assert_is_clean(sweep):
    np.testing.assert_allclose(
        [sweep.tau_ns, sweep.value, sweep.error], [TAU, SIGNAL, ERROR], rtol=1e-9
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("name", TEXTS)
def test_text_layouts(tmp_path, name, encoding):
    (tmp_path / "a.txt").write_text(TEXTS[name], encoding=encoding)
    assert_is_clean(*sweeps_in(tmp_path / "a.txt"))


def test_array_files(tmp_path):
    named = {"tau_ns": TAU, "signal": SIGNAL, "error": ERROR}
    savemat(
        tmp_path / "a.mat", {"run": named | {"pulses": 32, "other": np.eye(3)}}, do_compression=True
    )
    np.save(tmp_path / "b.npy", np.array([TAU / 1e9, SIGNAL, ERROR]))
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file.update({"data/tau": TAU / 1e3, "data/signal": SIGNAL, "data/sigma": ERROR})
        file["data/tau"].attrs["units"], file.attrs["pulses"] = "us", 32
        file["elsewhere"] = h5py.ExternalLink("a.mat", "/")
    matlab, plain, hdf5 = (ml.read_sweep(tmp_path / name) for name in ("a.mat", "b.npy", "c.h5"))
    for sweep in (matlab, plain, hdf5):
        assert_is_clean(sweep)
    assert (matlab.pulses, hdf5.pulses) == (32, 32) and "run/other" in matlab.notices[0].message


def test_arrays_are_never_unpickled_and_have_limits(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{"a": 1}]), allow_pickle=True)
    np.savez_compressed(tmp_path / "long.npz", tau_ns=np.zeros(1_000_001, np.int8))
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("signal", (10**6, 10**6), "f8", chunks=True)
    (tmp_path / "cut.npz").write_bytes((INPUTS / "arrays.npz").read_bytes()[:300])
    for name, cause in {
        "objects.npy": "pickled",
        "long.npz": "1,000,000 rows",
        "huge.h5": "12,000,000 values",
        "cut.npz": "damaged",
    }.items():
        with pytest.raises(ml.InputError, match=cause):
            ml.read_sweep(tmp_path / name)


def test_unclear_columns_are_chosen_and_the_rest_are_named(tmp_path):
    (path := tmp_path / "a.csv").write_text(table("a,b,c,d", ERROR, SIGNAL**2, TAU, SIGNAL))
    with pytest.raises(ml.AmbiguousInput, match="which is τ"):
        ml.read_sweep(path)
    (sweep,) = sweeps_in(
        path, columns={"tau": "C", "signal": 4, "error": "a"}, tau_unit="ns", signal="coherence"
    )
    assert_is_clean(sweep)
    assert [notice.message for notice in sweep.notices] == ["a.csv: not used: 'b'."]


@pytest.mark.parametrize(
    "name", ["hash-in-label.csv", "huge-duration.xlsx", "formatted-last-row.xlsx", "pasted.txt"]
)
def test_tables_keep_all_their_rows(name):
    data = ml.read_measurements(INPUTS / name)
    assert len(data.parts[0]) == 12
    if name != "pasted.txt":
        assert (
            miss_nm(
                ml.locate(ml.load_experiment(INPUTS / "tables.toml"), data, False), (1.5, -1, 6)
            )
            < 0.2
        )


def test_a_row_that_is_commented_out_is_named():
    lines = (INPUTS / "hash-in-label.csv").read_text().splitlines()
    lines[2], lines[3] = "#" + lines[2], lines[3].replace("NV1", "#3")
    (part,) = ml.parse_measurements("\n".join(lines)).parts
    assert len(part) == 11 and "line 3" in part.notices[0].message


def test_untidy_workbooks(tmp_path):
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("old")):
        sheet.append(["tau_ns", "signal", "error", "use"])
        for row in zip(TAU, SIGNAL, ERROR, TAU > 527, strict=True):
            sheet.append([*row[:3], bool(row[3])])
    book["old"].sheet_state = "hidden"
    book.active.cell(3, 9, "a note"), book.active.cell(60, 2, 0.87), book.active.cell(5, 16_000, 1)
    book.save(path := tmp_path / "a.xlsx")
    assert_is_clean(sweep := ml.read_sweep(path))
    assert sweep.rows_off == {0}
    assert all(place in str(sweep.notices) for place in ("I3", "row 60", "WQJ5"))
    for row in range(2, 43):
        book.active.cell(row, 3, "=1/100")
    book.save(path)
    with pytest.raises(ml.InputError, match=r"cell C2.*no saved result.*C3"):
        ml.read_sweep(path)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("failed-formulas.xlsx", "G2.*#DIV/0!.*G13"),
        ("qudi_laser_pulses.dat", "_pulsed_measurement"),
        ("qudi_metadata.txt", "qudi.npy"),
    ],
)
def test_refusals_name_the_real_cause(name, cause):
    with pytest.raises(ml.InputError, match=cause):
        ml.read_measurements(INPUTS / name)


def test_positions_in_metres_get_a_hint():
    metres = edited(
        case(), qubits__1__position_nm=(6e-9, 0, 0), source__position_nm=(2e-9, 3e-9, 6e-9)
    )
    with pytest.raises(ml.InputError, match="not in metres"):
        ml.simulate(metres)


@pytest.mark.skipif(os.name == "nt", reason="needs the links and permissions of Unix")
def test_saving_goes_through_links_and_keeps_permissions(tmp_path):
    (real := tmp_path / "real").write_text("old")
    real.chmod(0o640)
    (tmp_path / "soft").symlink_to(real)
    write_atomically(tmp_path / "soft", "one")
    assert (tmp_path / "soft").is_symlink() and stat.S_IMODE(real.stat().st_mode) == 0o640
    (tmp_path / "hard").hardlink_to(real)
    write_atomically(tmp_path / "hard", "2")
    assert real.read_text() == "2" and len(list(tmp_path.iterdir())) == 3


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_written_to_and_never_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(ml.InputError, match="nothing reads"):
        write_atomically(pipe, "lost")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_atomically(pipe, "heard")
        assert reader.read() == b"heard" and pipe.is_fifo()
    with pytest.raises(ml.InputError, match="not a regular file"):
        ml.ScanJournal(pipe, case())
