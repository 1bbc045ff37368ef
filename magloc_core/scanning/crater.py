"""From a survey to a Null axis or a Null plane, or to the reason why there is none."""

from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array, Notice
from magloc_core.model.geometry import length
from magloc_core.scanning.probe import Finding, OutOfReads, Probe, Steps
from magloc_core.scanning.survey import Survey, adaptive_survey, raster_survey
from magloc_core.scanning.symmetry import Centre, Samples, fit_centre

_CHECKING_READS = 36


@dataclass(eq=False)
class _Crater:
    """What is known so far of one candidate."""

    centre: Centre
    rim_nm: float
    pulses: int
    peak_chi: float  # at that pulse count
    across: Array | None = None  # set if it is a valley


def examine_view(probe: Probe, strategy: str) -> Steps[Finding]:
    try:
        adaptive = strategy == "adaptive"
        survey = yield from (
            adaptive_survey(probe) if adaptive else raster_survey(probe, _CHECKING_READS)
        )
        if not survey.has_signal:
            return _nothing(
                probe,
                "no_signal",
                f"stays coherent everywhere, even with {survey.pulses} pulses. "
                "The source is too weak, "
                "or far outside the window: allow more pulses, or move or widen the window",
            )
        rejected = False
        for guess in survey.centres(3):
            crater = yield from _crater_at(probe, survey, guess, adaptive)
            if crater is None:
                continue
            confirmed = yield from _holds_behind(probe, crater, adaptive)
            if confirmed is False:
                rejected = True
                continue
            if adaptive:
                yield from _refine(probe, crater)
            notices = []
            if confirmed is None:
                message = (
                    f"View {probe.view + 1}: the signal behind the plane is too weak to rule out "
                    "an accidental zero."
                )
                notices.append(Notice("unconfirmed", message))
            return Finding(probe.view, crater.centre, crater.across, crater.rim_nm, tuple(notices))
    except OutOfReads:
        return _nothing(
            probe, "out_of_reads", "used up its reads before a crater was confirmed; allow more"
        )
    return _no_crater(probe, survey, rejected)


def _nothing(probe: Probe, code: str, cause: str) -> Finding:
    return Finding(probe.view, notices=(Notice(code, f"View {probe.view + 1} {cause}."),))


def _no_crater(probe: Probe, survey: Survey, rejected: bool) -> Finding:
    if survey.pulses == probe.fewest_pulses and np.median(survey.depth.value) > 0.8:
        return _nothing(
            probe,
            "too_strong",
            f"is dark even with {survey.pulses} pulses. Move its plane back from the sample",
        )
    at_edge = np.abs(survey.depth.points_nm).max(axis=1) > probe.half_width_nm - survey.spacing_nm
    if at_edge.any() and survey.depth.value[at_edge].max() > 0.3 * survey.depth.value.max():
        u, v = survey.darkest_nm
        return _nothing(
            probe,
            "outside_window",
            f"holds only a flank of the volcano, darkest near u = {u:.3g}, v = {v:.3g} nm. "
            "The source is outside the window or at its edge: move or widen it",
        )
    if rejected:
        return _nothing(
            probe,
            "accidental_zero",
            "has a zero that does not persist along the field, so it is no Null axis",
        )
    return _nothing(
        probe,
        "no_crater",
        "has a dark region with no coherent centre. Check the Null setup, or narrow the window",
    )


def _pairs(count: int, turn: float = 0.0) -> Array:
    """Unit vectors in opposite pairs, so that whatever is even in the map drops out."""
    angles = np.pi * (np.arange(count) + turn) / count
    half = np.column_stack([np.cos(angles), np.sin(angles)])
    return np.concatenate([half, -half])


def _chi(value: Array | float) -> Array:
    return np.asarray(-np.log(np.clip(value, 0.02, 1.0)))


def _crater_at(
    probe: Probe, survey: Survey, guess_nm: Array, adaptive: bool
) -> Steps[_Crater | None]:
    """A crater is a centre of symmetry, coherent, with darkness on opposite sides of it.

    The far field is just as coherent, but is neither of the other two.
    """
    rim = survey.rim_nm(guess_nm)
    centre = fit_centre(
        survey.depth, guess_nm, max(rim, 1.5 * survey.spacing_nm), survey.spacing_nm
    )
    rim = survey.rim_nm(centre.point_nm)
    if probe.room_nm(centre.point_nm) < 0.15 * rim:
        return None
    crater = _Crater(centre, rim, survey.pulses, survey.peak_chi)
    if adaptive and centre.error_nm > 0.03 * rim and probe.left > 2 * _CHECKING_READS:
        radius = min(0.7 * rim, probe.room_nm(centre.point_nm))
        offsets = radius * np.concatenate([_pairs(5), 0.55 * _pairs(4, 0.5)])
        flanks = yield from probe.read_all(centre.point_nm + offsets, survey.pulses)
        columns = (flanks.points_nm, 1 - flanks.value, flanks.error)
        known = (survey.depth.points_nm, survey.depth.value, survey.depth.error)
        both = Samples(*(np.concatenate(pair) for pair in zip(columns, known, strict=True)))
        crater.centre = fit_centre(both, centre.point_nm, rim, 0.5 * rim)
    point = crater.centre.point_nm
    floor = yield from probe.read_all(np.tile(point, (2, 1)), survey.pulses)
    allowed = 1 - np.exp(-0.3 * crater.peak_chi) + 2 * floor.error[0]
    if 1 - floor.value.mean() > allowed or probe.room_nm(point) < 0.15 * rim:
        return None
    radius = min(rim, probe.room_nm(point))
    directions = _pairs(4)
    ring = yield from probe.read_all(point + radius * directions, survey.pulses)
    chi = _chi(ring.value)
    darkness = (floor.value.mean() - ring.value).reshape(2, -1).min(axis=0)
    if (
        darkness.max() < 2 * ring.error[0]
        and (floor.value.mean() - ring.value.mean()) < 2 * ring.error[0]
    ):
        return None
    # χ around the centre is a + b cos 2(θ − θ0). In a valley it falls to nothing on two sides.
    wave = 2 * np.mean(chi * (directions @ [1, 1j]) ** 2)
    if abs(wave) > 0.6 * chi.mean():
        crater.across = yield from _valley(probe, crater, radius, float(np.angle(wave)) / 2)
    return crater


def _valley(probe: Probe, crater: _Crater, radius_nm: float, angle: float) -> Steps[Array | None]:
    """The direction across the valley, if its floor stays coherent far along both ways."""
    # Symmetry puts a Null plane along the displacement or normal to it, which are the view's axes.
    square = np.pi / 2 * round(angle / (np.pi / 2))
    angle = square if abs(angle - square) < 0.2 else angle
    across, along = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    offsets = radius_nm * np.outer([-1.0, -0.55, 0.55, 1.0], along)
    floor = yield from probe.read_all(crater.centre.point_nm + offsets, crater.pulses)
    walls = crater.peak_chi * min(1, 2 * radius_nm / crater.rim_nm) ** 2
    is_valley = 1 - floor.value.mean() < 0.03 * walls + 1.5 * floor.error[0]
    return across if is_valley else None


def _flank_offsets(crater: _Crater, pairs: int, turn: float) -> Array:
    """Points on the crater's walls, at most one unit from its centre."""
    if crater.across is None:
        sizes = np.tile(np.resize([1.0, 0.6, 0.8], pairs), 2)
        return np.asarray(_pairs(pairs, turn) * sizes[:, None])
    sizes = np.linspace(0.4, 1.0, pairs + 1)[:-1] + 0.6 * turn / pairs
    return np.outer(np.concatenate([sizes, -sizes]), crater.across)


def _holds_behind(probe: Probe, crater: _Crater, adaptive: bool) -> Steps[bool | None]:
    """Whether the zero is still there a step back along the field. None if that cannot be seen."""
    point = crater.centre.point_nm
    back = min(0.4 * crater.rim_nm, probe.frame.most_back_nm)
    pulses = probe.playable_pulses(1.8 * crater.pulses * np.sqrt(1.5 / crater.peak_chi))
    radius = min(0.6 * crater.rim_nm, probe.room_nm(point))
    pairs = int(np.clip((probe.left - 4) // 2, 3, 9 if adaptive else 8))
    offsets = np.concatenate([radius * _flank_offsets(crater, pairs, 0.5), np.zeros((3, 2))])
    behind = yield from probe.read_all(point + offsets, pulses, back)
    floor, walls = behind.value[-3:].mean(), behind.value[:-3]
    noise = float(np.median(behind.error))
    if 1 - floor > 0.5 * (1 - np.sort(walls)[:4].mean()) + 2.5 * noise:
        return False
    if floor - walls.mean() < 3 * noise:
        return None
    centre = fit_centre(behind, point, radius, radius, crater.across)
    shift = centre.point_nm - point
    slack = (0.08 * back) ** 2 * np.eye(2) + centre.covariance_nm2 + crater.centre.covariance_nm2
    return bool(shift @ np.linalg.solve(slack, shift) < 20)


def _refine(probe: Probe, crater: _Crater) -> Steps[None]:
    """Spend the remaining reads where the map is steepest, in a crater narrowed by more pulses."""
    for share, fraction in ((0.25, 0.55), (1.0, 0.35)):
        reads = int(probe.left * share)
        if reads < 16:
            continue
        point = crater.centre.point_nm
        # Near its centre a volcano's χ is about 3 × peak × (ρ/rim)². Aim for χ = 1 on the ring.
        radius = min(
            max(fraction * crater.rim_nm, 5 * crater.centre.error_nm),
            0.8 * crater.rim_nm,
            probe.room_nm(point),
        )
        chi_on_ring = crater.peak_chi * min(1, 3 * (radius / crater.rim_nm) ** 2)
        pulses = probe.playable_pulses(crater.pulses / np.sqrt(chi_on_ring))
        if (shortfall := chi_on_ring * (pulses / crater.pulses) ** 2) < 0.8:
            radius = min(
                radius / np.sqrt(shortfall), max(0.65 * crater.rim_nm, radius), probe.room_nm(point)
            )
        pairs = min(reads // 2, 24)
        offsets = np.tile(
            radius * _flank_offsets(crater, pairs, share / 2), (reads // (2 * pairs), 1)
        )
        spare = (reads - len(offsets)) // 2
        offsets = np.concatenate([offsets, offsets[:spare], -offsets[:spare]])
        # Every other lap runs backwards, so that the stage's backlash cancels.
        laps = np.split(offsets, range(2 * pairs, len(offsets), 2 * pairs))
        offsets = np.concatenate(
            [lap[:: -1 if number % 2 else 1] for number, lap in enumerate(laps)]
        )
        walls = yield from probe.read_all(point + offsets, pulses)
        centre = fit_centre(walls.merged(1e-6 * radius), point, radius, radius, crater.across)
        is_sharp = centre.error_nm < max(crater.centre.error_nm, 0.03 * radius)
        if is_sharp and length(centre.point_nm - point) < 0.7 * radius:
            crater.centre = centre
