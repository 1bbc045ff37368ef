"""A source 10 |d| high, two views 35° apart, 800 reads of error 0.02, and an untold law."""

import numpy as np
from measuring import timed
from support import edited, quartic_law, scan_experiment

import magloc_core as ml
from magloc_core.model.procedure import View
from magloc_core.scanning.null_setup import view_frames
from magloc_core.scanning.stage import SimulatedStage

RUNS = 100


def best_pixel_nm(experiment, reads):
    """Cross the axes through each raster's most coherent pixel near the source's true axis.

    That is a favour to the raster, which could not itself tell the crater from the far field.
    """
    rows, targets = [], []
    for view, frame in enumerate(view_frames(experiment)):
        plane = np.array([frame.u, frame.v])
        own = [read for read in reads if read.request.view == view and not read.request.back_nm]
        pulses = np.bincount([read.request.pulses for read in own]).argmax()
        side = int(np.sqrt(experiment.scan.reads / 2 - 45))
        pixels = [read for read in own if read.request.pulses == pulses][-(side**2 + 14) : -14]
        near = [
            r
            for r in pixels
            if np.linalg.norm(plane @ (r.midpoint_nm - experiment.true_position_nm)) < 4
        ]
        rows.append(plane)
        targets.append(plane @ max(near, key=lambda read: read.value).midpoint_nm)
    return np.linalg.lstsq(np.vstack(rows), np.concatenate(targets), rcond=None)[0]


def accuracy(law, nv_axes, strategy):
    misses, hits, pixel_misses = [], [], []
    for seed in range(1000, 1000 + RUNS):
        experiment = scan_experiment(seed, law, nv_axes, strategy=strategy)
        untold = edited(experiment, source__spins=1.0, coupling__law="dipole")
        result, truth = ml.scan(untold, SimulatedStage(experiment)), experiment.true_position_nm
        misses.append(np.linalg.norm(result.position_nm - truth) / 10 if result.position_nm else 1)
        low, high = np.transpose(result.interval95_nm or [(np.nan,) * 2] * 3)
        hits.append((low <= truth) & (truth <= high))
        if strategy == "raster":
            pixel_misses.append(
                np.linalg.norm(best_pixel_nm(experiment, result.session.reads) - truth) / 10
            )
    return (
        f"{strategy}, {law}, {'NV' if nv_axes else 'parallel'} axes: "
        f"median {np.median(misses):.2%} of the height, "
        f"{np.mean(np.less(misses, 0.02)):.0%} within 2%, coverage {np.mean(hits):.0%}"
        + (f"; its best pixel {np.median(pixel_misses):.1%}" if pixel_misses else "")
    )


def figures():
    ml.register_coupling_law("quartic", quartic_law)
    for law in ("dipole", "pseudodipolar", "quartic"):
        for nv_axes in (False, True):
            yield accuracy(law, nv_axes, "adaptive")
    yield accuracy("dipole", False, "raster")
    for reads in (256**2, 10 * 256**2):
        experiment = scan_experiment(0, views=(View(),), strategy="raster", reads=reads + 1000)
        session = ml.ScanSession(experiment, SimulatedStage(experiment))
        costs = np.array([timed(session.step)[0] for _ in range(reads - 2000)])
        first, last = (np.mean(part) for part in np.array_split(costs, 10)[::9])
        yield (
            f"A raster of {reads:,} reads: {1e6 * first:.0f} µs a read at first, "
            f"{last / first:.2f}× that at the end"
        )
