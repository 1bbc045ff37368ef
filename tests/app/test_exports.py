"""Figures and reports, from the window and from the command line."""

import dataclasses
import subprocess
import sys
from itertools import product

import numpy as np
import pypdfium2
import pytest
from PySide6.QtCore import Qt
from support import CASE
from test_figures import like, pixels_of

from magloc_app import main
from magloc_app.shell.self_test import pixels_like
from magloc_app.viewmodels.apparatus import CAMERAS
from magloc_app.viewmodels.shapes import BLUE, FACTOR_COLOURS
from magloc_core.model.measurements import Measurements
from magloc_resources import EXAMPLES


def text_of(path):
    return "\n".join(page.get_textpage().get_text_range() for page in pypdfium2.PdfDocument(path))


def assert_tidy(path):
    """At most four pages, with all ink inside the margins."""
    pages = pypdfium2.PdfDocument(path)
    assert 1 <= len(pages) <= 4
    for page in pages:
        pixels = np.asarray(page.render().to_pil().convert("L"))
        assert pixels[:, :40].min() == pixels[:, -44:].min() == pixels[:44].min() == 255


@pytest.mark.slow
def test_the_posterior_takes_more_values_and_exports_as_chosen(user, qtbot, tmp_path):
    page = user.window.page("posterior")
    user.settle()
    page.quantities.item(1).setCheckState(Qt.CheckState.Checked)
    user.settle()
    assert [axis.label for axis in page.plot.corner.axes] == [
        "x (nm)",
        "y (nm)",
        "z (nm)",
        "Qubit 2 T₂ (µs)",
    ]
    assert pixels_like(page.plot.grab().toImage(), BLUE) > 3000

    def choose(dialog):
        dialog.sizes["font_pt"].setText("huge")
        qtbot.waitUntil(lambda: "Font size" in dialog.reason.text())
        assert not dialog.save.isEnabled()
        dialog.sizes["font_pt"].setText("7")
        dialog.sizes["width_mm"].setText("120")
        dialog.title.setText("Sample 7")
        qtbot.waitUntil(dialog.save.isEnabled, timeout=30_000)
        assert pixels_like(dialog.preview.pixmap().toImage(), BLUE) > 1000
        dialog.save.click()

    user.save_dialog_gives(path := tmp_path / "figure.pdf")
    user.menu("Export the figure", choose)
    assert pypdfium2.PdfDocument(path)[0].get_width() == pytest.approx(120 / 25.4 * 72)
    assert "Sample 7" in text_of(path) and "Qubit 2 T₂" in text_of(path)
    user.menu("The paper's Appendix")
    user.window.page("posterior")
    user.settle()
    assert "no errors" in page.plot.corner.note


def test_a_map_exports_with_its_zoom_and_colours(user, tmp_path):
    plot = user.window.page("localize").slice

    def grey(dialog):
        dialog.colormap.choose("gray")
        for entry, text in zip(dialog.range.entries, ("0.001", "0,2"), strict=True):
            entry.setText(text)
        dialog.accept()

    user.menu("Colours of the map", grey)
    user.document.edit(("source", "spins"), 900, "Change")
    user.settle()
    assert (plot.chart.heat.scale.low, plot.chart.heat.scale.high) == (0.001, 0.2)
    assert pixels_like(plot.grab().toImage(), "#440154") == 0
    plot.plotItem.vb.setRange(xRange=(1.2, 1.8), yRange=(-1.3, -0.7), padding=0)
    plot.plotItem.vb.sigRangeChangedManually.emit([True, True])
    user.save_dialog_gives(path := tmp_path / "zoom.pdf")
    user.answers.append(lambda dialog: dialog.save.click())
    plot.export_figure()
    assert "1.4" in text_of(path) and "−5" not in text_of(path)
    assert np.mean(np.ptp(pixels_of(path.read_bytes(), "pdf"), axis=-1) > 30) < 0.05  # it is grey
    assert user.document.session().view["localize"]["colours"][0] == "gray"


def test_a_scene_exports_on_white_with_its_whole_box(user, tmp_path):
    scene = user.window.page("localize").scene
    corners = np.array(list(product(*user.document.experiment.box_nm.T)))
    for camera in CAMERAS:
        scene.use_camera(camera)
        pixels = scene.pixels_of(corners)
        assert np.all((pixels > (150, 10)) & (pixels < np.subtract(scene.size().toTuple(), 10))), (
            camera
        )
    scene.use_camera("Oblique")
    user.menu("Dark")
    try:
        user.save_dialog_gives(path := tmp_path / "scene.png")
        scene.export_figure()
    finally:
        user.menu("Follow the system")
    pixels = pixels_of(path.read_bytes(), "png")
    assert pixels.shape[1] > 3000 and like(pixels, FACTOR_COLOURS[2]).sum() > 1000
    assert min(pixels[:8].min(), pixels[-8:].min(), pixels[:, -8:].min()) == 255


def write_report(user, path, appendix=False):
    def choose(dialog):
        dialog.appendix.setChecked(appendix)
        dialog.accept()

    user.save_dialog_gives(path)
    user.menu("Report", choose)


@pytest.mark.parametrize(
    ("title", "words"),
    [
        ("From τ sweeps", "12-field2-singlet-90.csv"),
        ("Two sources", "95% interval of source 2"),
        ("Unknown displacement", "Candidate 2"),
        ("The paper's Appendix", "There is no posterior"),
        ("Depth of one NV", "64 pulses"),
        ("Figure 5", "Null ax"),
    ],
)
@pytest.mark.slow
def test_an_examples_report_is_short_and_tidy(user, tmp_path, title, words):
    user.menu(title)
    write_report(user, path := tmp_path / "report.pdf")
    assert_tidy(path)
    assert words in text_of(path)
    assert ("The position was found" in text_of(path)) == (title[:5] not in ("Figur", "Depth"))
    assert ("Methods of the scans" in text_of(path)) == (title == "Figure 5")


def test_the_html_report_keeps_text_as_text_and_raw_rows_in_an_appendix(user, tmp_path):
    table = dataclasses.replace(user.analysis.measurements.parts[0], origin="<script>x</script>")
    user.document.set_measurements(Measurements((table,)), "Rename")
    for appendix in (False, True):
        write_report(user, path := tmp_path / "report.html", appendix)
        report = path.read_text(encoding="utf-8")
        for part in (
            "One position fits.",
            "Simulated data",
            "Krzywda",
            "Error budget",
            "400 ± 40 µs",
            "&lt;script&gt;",
        ):
            assert part in report
        assert "<script>" not in report and report.count("data:image/svg") == 2
        assert ("[[qubit]]" in report, f"{table.value[5]:.4f}" in report) == (appendix, appendix)


WITHOUT_QT = """
import sys
from magloc_app import main
sys.modules["PySide6"] = None
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.slow
def test_the_command_needs_neither_qt_nor_a_display(tmp_path, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    inputs = ["locate", EXAMPLES / "sweeps.toml", *EXAMPLES.glob("sweeps/*.csv")]
    outputs = ["--figure", tmp_path / "f.svg", "--report", tmp_path / "r.pdf"]
    subprocess.run([sys.executable, "-c", WITHOUT_QT, *inputs, *outputs], check=True)
    assert 0.02 < like(pixels_of((tmp_path / "f.svg").read_bytes(), "svg"), BLUE).mean() < 0.2
    assert_tidy(tmp_path / "r.pdf")
    assert "Dips" in text_of(tmp_path / "r.pdf")


def test_the_command_refuses_what_it_cannot_draw(tmp_path, capsys):
    inputs = ["locate", str(CASE / "experiment.toml"), str(CASE / "eta.csv"), "--figure"]
    for name, reason in (("f.jpg", "must end in .pdf"), ("f.pdf", "the data have no errors")):
        assert main([*inputs, str(tmp_path / name)]) == 2
        assert reason in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
