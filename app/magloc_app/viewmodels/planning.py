"""Pictures of the expected precision, and of the Monte Carlo studies."""

import dataclasses

import numpy as np

from magloc_app.viewmodels.apparatus import Slice
from magloc_app.viewmodels.meshes import box_grid, contour, vertex_normals, zero_surface
from magloc_app.viewmodels.shapes import (
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    SKY,
    VERMILLION,
    Caption,
    Chart,
    Cloud,
    ColourScale,
    Heat,
    Mark,
    Segments,
    Series,
    Shape,
    Sheet,
)
from magloc_core.model import Array, Experiment, Progress, duration, length, short
from magloc_core.planning import expected_error_nm, is_rough
from magloc_core.studies import Study

MAP_SIDE = 128
_STUDY_COLOURS = (SKY, VERMILLION, GREEN, PURPLE, ORANGE)


def _log_excess(experiment: Experiment, errors_nm: Array) -> Array:
    return np.clip(np.log(errors_nm / experiment.plan.target_nm + 1e-300), -8, 8)


def precision_chart(
    experiment: Experiment, cut: Slice, floor: bool, progress: Progress, coarse: bool = False
) -> Chart:
    x, y, points = cut.grid(48 if coarse else MAP_SIDE)
    errors = expected_error_nm(experiment, points, floor=floor, progress=progress)
    is_sought = points[..., 2] >= experiment.box_nm[0, 2]
    has_no_floor = not np.any((errors > 0) & np.isfinite(errors) & is_sought)
    if floor and has_no_floor and np.any((errors == 0) & is_sought):
        return dataclasses.replace(cut.blank_chart(), note="no floor: more lab time always helps")
    errors = np.where(is_sought, errors, np.nan)
    finite = errors[np.isfinite(errors) & (errors > 0)]
    low, high = np.quantile(finite, [0.01, 0.98]) if len(finite) else (0.1, 1.0)
    scale = ColourScale("Expected error (nm)", low, max(high, 3 * low), log=True, reverse=True)
    target = f"{short(experiment.plan.target_nm)} nm"
    series = [
        Series(
            *contour(x, y, _log_excess(experiment, np.where(is_sought, errors, 0))),
            VERMILLION,
            target,
            "pairs",
        )
    ]
    rough = is_rough(experiment, points, errors)
    hours = duration(3600 * experiment.plan.hours)
    when = "A fixed plan's floor" if floor else f"A fixed plan after {hours}"
    return Chart(
        f"{when}, at {cut.where}",
        *cut.labels,
        series=tuple(series),
        heat=Heat(x, y, np.maximum(errors, 1e-30), scale, rough),
        equal_scales=True,
        note=("hatched: blind, or too rough to trust" if rough.any() else ""),
    )


def precision_surface(experiment: Experiment, progress: Progress) -> list[Shape]:
    low, high = experiment.box_nm
    errors = expected_error_nm(experiment, box_grid(low, high, 36), progress=progress)
    vertices, faces = zero_surface(_log_excess(experiment, errors), low, high)
    label = f"{short(experiment.plan.target_nm)} nm"
    if not len(faces):
        share = "all" if errors.max() < experiment.plan.target_nm else "none"
        text = f"A fixed plan gets {share} of the box to {label}"
        return [Caption((low + high) / 2, np.zeros(3), text, True)]
    return [Sheet(vertices, faces, vertex_normals(vertices, faces), GREEN, 0.3, f"Within {label}")]


def study_picture(study: Study, noise_percent: float) -> tuple[list[Shape], Chart]:
    """Of a noise study, the runs at one level."""
    columns, found = study.columns, study.positions_nm()
    if study.kind == "sources":
        step = 1 + len(found) // 5000
        truths, found, unique = (
            study.positions_nm("true_")[::step],
            found[::step],
            columns["status"][::step] == "unique",
        )
        distance = length(truths - study.experiment.qubit_positions_nm.mean(axis=0))
        misses = np.maximum(columns["miss_nm"][::step], 1e-17 * distance)
        groups = [(unique, BLUE, "Unique"), (~unique, VERMILLION, "Not unique")]
        groups = [group for group in groups if group[0].any()]
        shapes: list[Shape] = [
            Segments(np.stack([truths, found], axis=1)[np.isfinite(misses)], "ink")
        ]
        for rows, colour, label in groups:
            if len(truths) <= 300:
                shapes += [Mark(point, "dot", colour, label, size=6) for point in truths[rows]]
            else:
                shapes.append(Cloud(truths[rows], colour, label, 0.9))
        series = tuple(
            Series(distance[rows], misses[rows], colour, label, "dot", size=5)
            for rows, colour, label in groups
        )
        return shapes, Chart(
            "Each source's miss", "Distance from the sensor (nm)", "Miss (nm)", series, log_y=True
        )
    level = columns["noise_percent"] == noise_percent
    shapes, dots = [], []
    for index, name in enumerate(dict.fromkeys(columns["fields"].tolist())):
        points = found[level & (columns["fields"] == name)][:5000]
        colour, label = (
            ("ink", "All fields") if name == "all" else (_STUDY_COLOURS[index % 5], f"Field {name}")
        )
        shapes.append(Cloud(points, colour, label, 0.6))
        dots.append(Series(points[:, 0], points[:, 1], colour, label, "dot", size=2.5))
    return shapes, Chart(
        f"At {noise_percent:g}% noise, from above",
        "x (nm)",
        "y (nm)",
        tuple(dots),
        equal_scales=True,
    )
