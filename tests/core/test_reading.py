"""Files as people really save them."""

import re

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import CASE, DATA, case, codes, edited

import magloc_core as ml
from magloc_core.files import editing
from magloc_core.files.datasets.writing import csv_text, part_text
from magloc_core.files.formats.experiment_file import experiment_text
from magloc_core.files.grids.numbers import parse_number

TABLES = {name: (CASE / f"{name}.csv").read_text() for name in ("eta", "coherences")}
TAU_NS = np.linspace(300, 420, 31)
DIP = 0.2 * np.exp(-(np.sinc((TAU_NS - 360) / 45) ** 2))
TABLES["sweep"] = csv_text({"tau_ns": TAU_NS, "signal": DIP, "error": np.full(31, 0.002)})
EXPERIMENT = (CASE / "experiment.toml").read_text()


def reversed_columns(text):
    return "\n".join(",".join(line.split(",")[::-1]) for line in text.splitlines())


HABITS = {
    "utf-8 mark": lambda t: t.encode("utf-8-sig"),
    "utf-16 tabs": lambda t: t.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "german": lambda t: t.replace(",", ";").replace(".", ",").encode("cp1252"),
    "spaces": lambda t: t.replace(",", "   ").encode(),
    "capitals": lambda t: t.upper().encode(),
    "column order": lambda t: reversed_columns(t).encode(),
    "typeset minus": lambda t: t.replace("-", "−").encode(),
    "title": lambda t: f"Run 7, 12.03.2025\n# a comment\n\n{t}\n\n".encode(),
    "empty rows": lambda t: t.replace("\n", "\n,,\n\n").encode(),
    "quoted": lambda t: re.sub(r"[^,\n]+", r'"\g<0>"', t).encode(),
    "units": lambda t: t.replace("tau_ns", "τ (ns)").replace("eta_11", "η₁₁ [nm⁻⁶]").encode(),
}


def read(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return ml.read_measurements(path, options=ml.ReadOptions(**options)).parts[0]


def clean(name):
    return part_text(ml.parse_measurements(TABLES[name]).parts[0])


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize("name", TABLES)
def test_a_saved_file_reads_like_a_clean_one(tmp_path, name, habit):
    assert part_text(read(tmp_path, HABITS[habit](TABLES[name]))) == clean(name)


def test_clean_files_give_the_numbers_in_them():
    table = ml.read_measurements(CASE / "coherences.csv").parts[0]
    assert (len(table), table.value[0], table.settings.tau_ns[12]) == (
        16,
        0.9435502243791256,
        593.037,
    )
    assert table.settings.coherence[:4].tolist() == [0, 1, 2, 3]


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    for title in ("Monday", "Tuesday"):
        sheet = book.create_sheet(title)
        sheet.append(["Sample 4"])
        for line in TABLES["coherences"].splitlines():
            sheet.append([float(c) if c[0].isdigit() else c for c in line.split(",")])
        book.save(tmp_path / f"{title}.xlsx")
    table = ml.read_measurements(tmp_path / "Monday.xlsx").parts[0]
    np.testing.assert_allclose(
        table.value, ml.parse_measurements(TABLES["coherences"]).parts[0].value
    )
    with pytest.raises(ml.AmbiguousInput, match="several sheets"):
        ml.read_measurements(tmp_path / "Tuesday.xlsx")
    assert ml.read_measurements(tmp_path / "Tuesday.xlsx", options=ml.ReadOptions(sheet="Tuesday"))


@pytest.mark.parametrize(
    ("text", "option", "answer", "first_tau_ns"),
    [
        ("tau,signal\n0.3,1\n0.4,1\n", "tau_unit", "us", 300),
        ("tau_ns;signal\n1,250;1\n1,500;1\n", "decimal", "point", 1250),
        ("3e-7 0.9 0.01\n4e-7 0.8 0.01\n", "third_column", "error", 300),
        ("frequency (MHz),signal\n1,1\n2,1\n", "tau_convention", "frequency", 500),
    ],
)
def test_what_is_ambiguous_is_asked(tmp_path, text, option, answer, first_tau_ns):
    with pytest.raises(ml.AmbiguousInput) as caught:
        read(tmp_path, text)
    assert caught.value.option == option
    assert read(tmp_path, text, **{option: answer}).tau_ns[0] == pytest.approx(first_tau_ns)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("eta", "eta_sym", "eta_sim", "column 'eta_sym' is missing; is 'eta_sim'"),
        ("eta", "3.2911438080249902e-06", "NaN", "line 2, column 'eta_11': 'NaN' is not a finite"),
        ("eta", "\n1,", "\n#DIV/0!,", "line 2, column 'field'"),
        ("eta", "\n2,", "\n2.5,", "line 3, column 'field'.*whole number"),
        ("coherences", "singlet", "singlt", "line 5.*did you mean 'singlet'"),
        ("coherences", ",64,", ",0,", "line 2, column 'pulses'"),
        ("coherences", "0.9435502243791256", "94.3", "is no coherence"),
        ("coherences", "0.9435502243791256", "0,94", "line 2: has 7 cells"),
        ("sweep", "0.002", "-0.002", "must not be negative"),
    ],
)
def test_bad_input_is_named(tmp_path, name, old, new, message):
    with pytest.raises(ml.InputError, match=f"table.csv: .*{message}"):
        read(tmp_path, TABLES[name].replace(old, new, 1))


def test_a_field_that_the_experiment_lacks_is_named(tmp_path):
    with pytest.raises(ml.InputError, match=r"table\.csv: data row 2: names field 3"):
        ml.locate(case(), read(tmp_path, TABLES["eta"].replace("\n2,", "\n3,")))


def test_too_many_rows_are_refused(tmp_path):
    with pytest.raises(ml.InputError, match="limit of 1,000,000 rows"):
        read(tmp_path, "tau_ns,signal\n" + "1,1\n" * 1_000_001)


@given(st.sampled_from(sorted(TABLES)), st.integers(0, 400), st.text(max_size=6), st.integers(0, 9))
def test_damage_never_gives_a_traceback(name, place, junk, cut):
    text = TABLES[name]
    try:
        (part,) = ml.parse_measurements(text[:place] + junk + text[place + cut :]).parts
    except ml.InputError as error:
        assert str(error).startswith("Pasted text: ")
    else:
        assert np.isfinite(part.value).all()


@pytest.mark.parametrize("name", ["qudi-old.dat", "qudi-new.dat"])
def test_qudi_files(name):
    sweep = ml.read_sweep(DATA / name)
    np.testing.assert_allclose(sweep.tau_ns, TAU_NS)
    np.testing.assert_allclose(sweep.value, DIP, atol=1e-6)
    assert sweep.pulses is None
    assert sweep.suggested_pulses == (16 if "new" in name else None)
    assert sweep.rows_off == {3}
    fit = ml.fit_dip(sweep, 16)
    assert (fit.resonance_tau_ns, fit.chi) == pytest.approx((360, 1), rel=0.03)
    assert "missing_counts" in codes(fit)


def test_an_odmr_file_is_refused(tmp_path):
    text = "#Controlled variable(Hz)\tSignal\n2.86e9\t1.0\n2.87e9\t0.9\n"
    with pytest.raises(ml.InputError, match="microwave frequency"):
        read(tmp_path, text)


def test_a_sweep_list_supplies_what_the_files_lack(tmp_path):
    (tmp_path / "a.dat").write_bytes((DATA / "qudi-old.dat").read_bytes())
    sweep = read(tmp_path, "file,field,coherence,pulses,shift_deg\na.dat,2,ghz,16,90\n")
    assert (sweep.field, sweep.coherence, sweep.pulses, sweep.shift_deg) == (2, "ghz", 16, 90)


def test_typed_numbers():
    assert [parse_number(t) for t in ("1,5", "−2.5e-3", "1 000", "3×10⁻⁶")] == [
        1.5,
        -0.0025,
        1000,
        3e-6,
    ]
    with pytest.raises(ml.InputError, match="decimal comma or a thousands"):
        parse_number("1,500")


def test_text_stays_text_in_a_spreadsheet():
    assert csv_text({"name": ["=1+1"], "x": [-1.5]}) == "name,x\n'=1+1,-1.5\n"


def test_editing_obeys_the_readers_rules():
    table = ml.read_measurements(CASE / "coherences.csv").parts[0]
    changed = editing.with_cells(
        table, 15, ["coherence", "pulses"], [["q1", "8"], ["Singlet", "10"]]
    )
    assert changed.settings.pulses[-3:].tolist() == [64, 8, 10]
    assert (changed.settings.coherence[-1], changed.origin) == (3, "coherences.csv, edited")
    np.testing.assert_array_equal(changed.value[:16], table.value)
    with pytest.raises(ml.InputError, match="row 4, column 'pulses'"):
        editing.with_cells(table, 3, ["pulses"], [["-2"]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[1.0, 1.0, 1.0]", "[0, 0, 0]", "qubit 1: axis: is zero"),
        ("[6.0, 0.0, 0.0]", "[0, 0, 0]", "qubits coincide"),
        ("[2.0, 3.0, 6.0]", "[6, 0, 0]", "sits on qubit 2"),
        ("[2.0, 3.0, 6.0]", "[nan, 0, 0]", "finite"),
        ("strength_mT", "strength_mt", "field 1: unknown key.*did you mean 'strength_mT'"),
        ('"1H"', '"3H"', "species"),
        ("format = 1", "format = 3", "newer"),
        ("spins = 1000", "spins = ", "line 21"),
    ],
)
def test_bad_experiments_are_named(old, new, message):
    with pytest.raises(ml.InputError, match=message):
        ml.parse_experiment(EXPERIMENT.replace(old, new, 1))


@pytest.mark.parametrize("brief", [False, True])
def test_an_experiment_survives_its_file(brief):
    experiment = edited(
        case(),
        qubits__0__t2_us=40.0,
        scan__views__1__tilt_deg=-20.0,
        other_sources=(case().source,),
    )
    assert ml.parse_experiment(experiment_text(experiment, brief=brief)) == experiment
