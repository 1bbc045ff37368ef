"""A scan's pictures: the map, the volcano, its line cuts, and the overview of all views."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from magloc_app.viewmodels.apparatus import rulers, sensor_shapes
from magloc_app.viewmodels.colormaps import colours_of
from magloc_app.viewmodels.meshes import grid_faces, vertex_normals
from magloc_app.viewmodels.shapes import (
    BLUE,
    GREEN,
    PURPLE,
    VERMILLION,
    YELLOW,
    Arrow,
    Chart,
    ColourChoice,
    ColourScale,
    Heat,
    Mark,
    Segments,
    Series,
    Shape,
    Sheet,
)
from magloc_core.model import Array, rounded_to, short
from magloc_core.scanning import MapImage, ScanRecord, ViewFrame, view_frames

QUANTITIES = {"chi": "Attenuation χ", "coherence": "Coherence", "eta": "Factor η (nm⁻⁶)"}
_VIEW_COLOURS = (BLUE, GREEN, PURPLE)
_PATH_READS, _DENSE_READS = 150, 2000


@dataclass(frozen=True, eq=False)
class ScanPicture:
    heat: Heat
    reads: Array  # rows of u, v, the map's quantity and its error
    pulses: int
    centre_nm: tuple[float, float]  # of the crater, once it is found
    map: Chart
    volcano: list[Shape]
    volcano_box: tuple[Array, Array]
    overview: list[Shape]
    overview_box: tuple[Array, Array]


def scan_picture(
    record: ScanRecord,
    count: int,
    view: int,
    image: MapImage,
    quantity: str,
    colours: ColourChoice | None = None,
) -> ScanPicture:
    """The scan after its first `count` reads."""
    frames = view_frames(record.experiment)
    frame = frames[view]
    values = {
        "chi": image.chi,
        "coherence": image.coherence,
        "eta": image.chi / image.chi_per_eta_nm6,
    }[quantity]
    known = values[np.isfinite(values)]
    top = (
        1.0
        if quantity == "coherence" or not len(known)
        else 1.05 * float(np.quantile(known, 0.995))
    )
    scale = ColourScale(QUANTITIES[quantity], 0.0, top if top > 0 else 1.0)
    heat = Heat(image.axis_nm, image.axis_nm, values, scale)
    series, centre = [], np.zeros(2)
    recent = [
        r.request for r in record.reads[max(count - 1000, 0) : count] if r.request.view == view
    ]
    if recent and max(count, record.experiment.scan.reads) <= 4000:
        u, v = np.array([(r.u_nm, r.v_nm) for r in recent]).T
        series.append(Series(u, v, "#FFFFFF", style="dot", size=2.5))
    for found in record.result.null_sets if record.result else ():
        if found.view == view + 1:
            in_plane = np.array([frame.u, frame.v])
            centre = in_plane @ (found.point_nm - frame.centre_nm)
            if found.kind == "axis":
                series.append(
                    Series(centre[:1], centre[1:], VERMILLION, "Null axis", "ring", size=15)
                )
            else:
                along = (
                    in_plane @ np.cross(found.direction, frame.normal) * frame.half_width_nm * 0.6
                )
                u, v = np.transpose([centre - along, centre + along])
                series.append(Series(u, v, VERMILLION, "Null plane"))
    if recent and not record.finished and record.reads[count - 1].request.view == view:
        series.append(
            Series(
                np.array([recent[-1].u_nm]),
                np.array([recent[-1].v_nm]),
                YELLOW,
                "Stage",
                "square",
                size=8,
            )
        )
    chart = Chart(
        f"View {view + 1}",
        "u, along the qubits (nm)",
        "v (nm)",
        tuple(series),
        heat,
        equal_scales=True,
        note=f"at {image.pulses} pulses" if len(known) else "no reads yet",
    )
    return ScanPicture(
        heat,
        _measured(image, quantity),
        image.pulses,
        (centre[0], centre[1]),
        chart,
        *_volcano(heat, colours.applied_to(scale) if colours else scale, record.finished),
        *_overview(record, count, frames),
    )


def _measured(image: MapImage, quantity: str) -> Array:
    u_nm, v_nm, chi, error = image.reads
    if quantity == "coherence":
        return np.column_stack([u_nm, v_nm, np.exp(-chi), error * np.exp(-chi)])
    unit = image.chi_per_eta_nm6 if quantity == "eta" else 1
    return np.column_stack([u_nm, v_nm, chi / unit, error / unit])


def cut_chart(picture: ScanPicture, u_nm: float, v_nm: float) -> Chart:
    """The smoothed map along both lines, with the reads that lie close to them."""
    heat, reads = picture.heat, picture.reads
    column, row = np.abs(heat.x - u_nm).argmin(), np.abs(heat.y - v_nm).argmin()
    cell = heat.x[1] - heat.x[0]
    band_nm = cell * (0.51 if len(reads) > _DENSE_READS else 2)
    series = []
    for along, values, at_nm, colour in (
        (0, heat.values[:, row], heat.y[row], VERMILLION),
        (1, heat.values[column], heat.x[column], BLUE),
    ):
        near = reads[np.abs(reads[:, 1 - along] - at_nm) <= band_nm]
        label = f"along {'uv'[along]}, at {'vu'[along]} = {rounded_to(at_nm, cell)}"
        series += [
            Series(heat.x, values, colour, label),
            Series(near[:, along], near[:, 2], colour, style="dot", error=near[:, 3], size=5),
        ]
    return Chart(
        "Line cuts",
        "u or v (nm)",
        heat.scale.label,
        tuple(series),
        y_range=(-0.05 * heat.scale.high, 1.25 * heat.scale.high),
        note=(f"dots: reads within {short(band_nm, 2)} nm" if len(reads) else ""),
    )


def with_cut_lines(chart: Chart, u_nm: float, v_nm: float) -> Chart:
    assert chart.heat is not None
    ends = chart.heat.x[[0, -1]]
    lines = (
        Series(ends, np.full(2, v_nm), VERMILLION, style="dash", size=1),
        Series(np.full(2, u_nm), ends, "#56B4E9", style="dash", size=1),
    )
    return dataclasses.replace(chart, series=(*lines, *chart.series))


def _volcano(
    heat: Heat, scale: ColourScale, is_final: bool
) -> tuple[list[Shape], tuple[Array, Array]]:
    reach, top = float(heat.x[-1]), heat.scale.high
    low, high = np.array([-reach, -reach, 0]), np.array([reach, reach, 0.8 * reach])
    side = min(len(heat.x), 96 if is_final else 56)
    picks = np.linspace(0, len(heat.x) - 1, side).round().astype(int)
    level = np.clip(heat.values[np.ix_(picks, picks)].ravel() / top, -0.05, 1.3)
    faces = grid_faces(side)
    faces = faces[np.isfinite(level[faces]).all(axis=1)]
    level = np.nan_to_num(level)
    u, v = np.meshgrid(heat.x[picks], heat.y[picks], indexing="ij")
    vertices = np.column_stack([u.ravel(), v.ravel(), level * high[2]])
    shapes = rulers(low, high, ("u (nm)", "v (nm)", heat.scale.label), (0, top))
    if len(faces):
        colours = colours_of(scale, level * top)[:, :3] / 255
        shapes.append(Sheet(vertices, faces, vertex_normals(vertices, faces), colours, 1.0))
    return shapes, (low, high)


def _square(centre: Array, first: Array, second: Array, colour: str, label: str) -> list[Shape]:
    corners = centre + np.array([first + second, first - second, -first - second, second - first])
    faces = np.array([[0, 1, 2], [0, 2, 3]])
    return [
        Sheet(corners, faces, vertex_normals(corners, faces), colour, 0.13, label),
        Segments(np.stack([corners, np.roll(corners, 1, axis=0)], axis=1), colour),
    ]


def _overview(
    record: ScanRecord, count: int, frames: list[ViewFrame]
) -> tuple[list[Shape], tuple[Array, Array]]:
    experiment, result = record.experiment, record.result
    size = max(frame.half_width_nm for frame in frames)
    shapes: list[Shape] = []
    extent = []
    for index, frame in enumerate(frames):
        reach = frame.half_width_nm
        shapes += _square(
            frame.centre_nm,
            reach * frame.u,
            reach * frame.v,
            _VIEW_COLOURS[index % 3],
            f"View {index + 1}",
        )
        extent += [frame.midpoint_nm(a * reach, b * reach) for a in (1, -1) for b in (1, -1)]
        extent.append(frame.midpoint_nm(0, 0, -reach))
    for found in result.null_sets if result else ():
        foot, normal = np.array(found.point_nm), frames[found.view - 1].normal
        height = size
        if result and result.position_nm:
            height = 1.4 * float((result.position_nm - foot) @ normal)
        if found.kind == "axis":
            shapes.append(
                Segments(
                    np.array([[foot, foot + height * normal]]), VERMILLION, "Null axis", bold=True
                )
            )
        else:
            along = np.cross(found.direction, normal)
            shapes += _square(
                foot + height * normal / 2,
                height * normal / 2,
                size * along / 2,
                VERMILLION,
                "Null plane",
            )
    path = np.array(
        [read.midpoint_nm for read in record.reads[max(count - _PATH_READS, 0) : count]]
    )
    if len(path) > 1:
        shapes.append(Segments(np.stack([path[:-1], path[1:]], axis=1), "ink", "Path", 0.3))
    frame = frames[record.reads[count - 1].request.view if count else 0]
    midpoint = path[-1] if count else frame.centre_nm
    arms = (
        experiment.qubit_positions_nm - experiment.qubit_positions_nm.mean(axis=0)
    ) @ frame.turn.T
    sensor = sensor_shapes(
        midpoint + arms, experiment.qubit_axes @ frame.turn.T, 0.18 * size, named=False
    )
    shapes += [dataclasses.replace(s, label="") if isinstance(s, Mark) else s for s in sensor]
    corner = frame.midpoint_nm(0.8 * frame.half_width_nm, -0.8 * frame.half_width_nm)
    shapes.append(Arrow(corner, corner + 0.4 * size * frame.normal, "ink", "B"))
    if not record.hidden and experiment.source.position_nm is not None:
        shapes.append(
            Mark(experiment.true_position_nm, "star", YELLOW, "Simulated source", size=15)
        )
    if result and result.position_nm:
        shapes.append(Mark(np.array(result.position_nm), "ring", "ink", "Crossing", size=22))
    low, high = np.min(extent, axis=0), np.max(extent, axis=0)
    return [*rulers(low, high), *shapes], (low, high)
