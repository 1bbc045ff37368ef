"""The posterior's regions, and exported figures as renderers other than ours draw them."""

import io
import math
from xml.etree import ElementTree

import numpy as np
import pypdfium2
import pytest
from lab import Lab, point, real_pair
from matplotlib.path import Path as Outline
from PIL import Image
from support import edited

import magloc_core as ml
from magloc_app.publishing.drawing import figure_bytes
from magloc_app.publishing.layout import Layout
from magloc_app.viewmodels.densities import credible_regions
from magloc_app.viewmodels.posterior import posterior_corner, quantities_of
from magloc_app.viewmodels.shapes import BLUE, Chart, ColourScale, Heat, Series, rings_of
from magloc_app.viewmodels.tables import cell_styles

RED = "#FF0000"


def inside(outline, points):
    rings = rings_of(Series(*outline.T, ""))
    return sum(Outline(ring).contains_points(points).astype(int) for ring in rings) % 2 == 1


def thin_gaussian(rng, count):
    return rng.normal(size=(count, 2)) @ [[1e3, 1e-3], [0, 1e-5]] + [5e4, 2]


def ring(rng, count):
    turn, radius = rng.uniform(0, 2 * np.pi, count), rng.normal(1, 0.05, count)
    return np.column_stack([radius * np.cos(turn), radius * np.sin(turn)])


def twins(rng, count):
    return rng.normal(size=(count, 2)) + 30 * (rng.random((count, 1)) < 0.4)


@pytest.mark.parametrize("draw", [thin_gaussian, ring, twins])
def test_regions_hold_their_share_of_fresh_samples(draw):
    rng = np.random.default_rng(0)
    points, weights = draw(rng, 4000), rng.uniform(0, 1, 4000)
    covariance = np.eye(2) if draw is twins else np.cov(points.T)
    regions = credible_regions(points, weights / weights.sum(), covariance, [0.68, 0.95])
    fresh = draw(rng, 20_000)
    np.testing.assert_allclose([inside(r, fresh).mean() for r in regions], [0.68, 0.95], atol=0.03)
    if draw is thin_gaussian:
        x, y = (regions[0][:-1] - [5e4, 2]).T
        area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
        assert area == pytest.approx(-2 * math.log(0.32) * math.pi * 1e3 * 1e-5, rel=0.07)


def test_the_corner_shows_the_verdicts_intervals_and_the_truth():
    data = Lab([point((1, 2, 6))]).measure(np.random.default_rng(4))
    result = ml.locate(real_pair({"qubit.1.t2_us": 60, "field.1.direction": 0.5}), data)
    truth = edited(result.experiment, source__position_nm=(1, 2, 6))
    corner = posterior_corner(result, quantities_of(result), truth)
    assert [axis.label for axis in corner.axes][2:5] == [
        "z (nm)",
        "Qubit 1 T₂ (µs)",
        "Field 1 direction tilt a (°)",
    ]
    intervals = [*result.interval95_nm, result.parameters["qubit.1.t2_us"].interval95]
    for index, (low, high) in enumerate(intervals):
        shaded = corner.panels[index, index][0].x
        np.testing.assert_allclose(shaded[[0, -1]], (low, high), atol=0.02 * (high - low))
    star = corner.panels[2, 1][-1]
    assert (star.style, star.x[0], star.y[0]) == ("star", 2, 6)
    assert all(series.style != "star" for series in posterior_corner(result).series)


def pixels_of(content, kind):
    """At 10 for each mm."""
    if kind == "pdf":
        image = pypdfium2.PdfDocument(content)[0].render(254 / 72).to_pil()
    elif kind == "svg":
        import cairosvg

        image = Image.open(io.BytesIO(cairosvg.svg2png(content, dpi=254)))
    else:
        image = Image.open(io.BytesIO(content))
    return np.asarray(image.convert("RGB")).astype(int)


def like(pixels, colour):
    return np.abs(pixels - list(bytes.fromhex(colour[1:]))).max(axis=-1) < 60


@pytest.mark.parametrize("kind", ["pdf", "svg", "png"])
def test_a_line_stays_thin_and_lies_where_its_numbers_say(kind):
    level = Series(np.array([0, 1e-6]), np.full(2, 750.0), RED)
    edges = [Series(level.x, np.full(2, y), BLUE) for y in (100.0, 900.0)]
    chart = Chart("", "τ (ns)", "χ", (level, *edges), y_range=(0, 1000))
    pixels = pixels_of(figure_bytes(chart, Layout(86, 8, 60), kind, 254), kind)
    np.testing.assert_allclose(pixels.shape[:2], (600, 860), atol=2)
    column = pixels[:, 500]
    red, blue = np.flatnonzero(like(column, RED)), np.flatnonzero(like(column, BLUE))
    assert 2 <= len(red) <= 5
    assert (blue.max() - red.mean()) / np.ptp(blue) == pytest.approx(650 / 800, abs=0.01)


def test_text_is_real_and_a_users_words_stay_as_typed():
    title = r"run $\alpha$ <b>&_2"
    chart = Chart(title, "τ (ns)", "η₁₁", (Series(np.arange(3.0), np.arange(3.0), RED, "_mine"),))
    svg = ElementTree.fromstring(figure_bytes(chart, Layout(), "svg"))
    texts = {text.text for text in svg.iter("{http://www.w3.org/2000/svg}text")}
    page = pypdfium2.PdfDocument(figure_bytes(chart, Layout(), "pdf"))[0]
    for words in (title, "τ (ns)", "η₁₁", "_mine"):
        assert words in texts and words in page.get_textpage().get_text_range()


@pytest.mark.parametrize("layout", [Layout(), Layout(178, 12), Layout(60, 6, 80)])
def test_no_label_is_cut_off(layout):
    axis = np.linspace(-15, 15, 20)
    heat = Heat(
        axis, axis, 1e-6 * np.add.outer(axis, axis), ColourScale("Factor η (nm⁻⁶)", 0, 3e-5)
    )
    series = tuple(Series(axis, axis / k, RED, f"A long label {k}") for k in range(1, 6))
    chart = Chart("A title " * 12, "u (nm)", "v (nm)", series, heat, equal_scales=True)
    pixels = pixels_of(figure_bytes(chart, layout, "pdf"), "pdf")
    assert pixels.min() < 50
    assert (
        min(edge.min() for edge in (pixels[:2], pixels[-2:], pixels[:, :2], pixels[:, -2:])) > 250
    )
    with pytest.raises(ml.InputError, match="leave no room"):
        figure_bytes(chart, Layout(30, 24), "pdf")


def test_a_row_has_one_number_style():
    columns = {
        "eta_11": [1.2e-4],
        "eta_11_err": [3e-6],
        "x_nm": [1.5],
        "y_nm": [-0.01234],
        "probability": [6.4e-12],
    }
    texts = [
        style(cells[0]) for style, cells in zip(cell_styles(columns), columns.values(), strict=True)
    ]
    assert texts == ["1.200×10⁻⁴", "3.000×10⁻⁶", "1.500", "−0.012", "< 0.1%"]
