"""The posterior as a corner plot."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from magloc_app.viewmodels.densities import credible_regions, marginal, quantiles, span_of
from magloc_app.viewmodels.shapes import BLUE, YELLOW, Corner, CornerAxis, Series
from magloc_core.model import Array, Experiment, value_at, with_error
from magloc_core.solve import Localization, parameter_name, spec_of

MOST_QUANTITIES, _MOST_MARKED = 9, 8
_TITLE = "Posterior"
#: The wider one first, since it lies underneath.
_REGIONS = ((0.95, "#A9D3EE", "95%"), (0.68, BLUE, "68%"))


@dataclass(frozen=True)
class Quantity:
    """One number that the fit varies."""

    key: str  # of its parameter
    component: int
    name: str
    unit: str
    is_position: bool

    @property
    def code(self) -> str:
        return f"{self.key}.{self.component}"


def quantities_of(result: Localization) -> list[Quantity]:
    """The sources' coordinates first."""
    table = result.fit.problem.table

    def of_parameter(key: str) -> Iterator[Quantity]:
        spec, name = spec_of(key), parameter_name(result.experiment, key)
        if spec.kind == "direction":
            yield from (Quantity(key, k, f"{name} tilt {'ab'[k]}", "°", False) for k in range(2))
        elif spec.kind == "vector":
            owner = name[: -len(spec.label)]  # its name ends with the label
            for k, axis in enumerate("xyz"):
                if table.column_of(key, k) is not None:
                    yield Quantity(key, k, owner + axis, spec.unit, key in table.position_keys)
        else:
            yield Quantity(key, 0, name, spec.unit, False)

    found = [each for key in table.reported_keys for each in of_parameter(key)]
    return sorted(found, key=lambda each: not each.is_position)


def why_no_posterior(result: Localization) -> str:
    if result.posterior is not None:
        return ""
    if not result.observations.has_errors:
        return "There is no posterior, since the data have no errors."
    if not result.candidates and result.status == "underdetermined":
        return "There is no posterior, since the data show no source."
    return "There is no posterior, since no position explains the data."


def _values(result: Localization, quantity: Quantity, theta: Array) -> Array:
    table = result.fit.problem.table
    if table.parameters[quantity.key].form == "direction":
        return np.degrees(np.arctan(theta[:, table.columns[quantity.key]][:, quantity.component]))
    return table.values(quantity.key, theta).reshape(len(theta), -1)[:, quantity.component]


def _true_value(result: Localization, quantity: Quantity, truth: Experiment) -> float:
    """NaN if the simulation has none. Of several sources, that of the nearest."""
    parameter = result.fit.problem.table.parameters[quantity.key]
    if parameter.form == "direction":
        return 0.0  # the tilts are counted from the stated direction
    path, best = parameter.path, result.candidates[0]
    if path[0] in ("source", "other_sources"):
        index = 0 if path[0] == "source" else int(path[1]) + 1
        found_nm = (best.sources[index] if best.sources else best).position_nm
        nearest = min(truth.sources, key=lambda s: math.dist(s.position_nm or found_nm, found_nm))
        value = value_at(nearest, path[-1:])
    else:
        value = value_at(truth, path)
    return math.nan if value is None else float(np.ravel(value)[quantity.component])


def _summary(result: Localization, quantity: Quantity, candidate_index: int) -> str:
    """As the verdict gives it."""
    table, candidate = result.fit.problem.table, result.candidates[candidate_index]
    if quantity.is_position:
        sources = candidate.sources
        source = sources[table.position_keys.index(quantity.key)] if sources else candidate
        return source.coordinate_texts()[quantity.component]
    if table.parameters[quantity.key].form == "direction":
        return ""
    estimate = result.parameters_of(candidate_index)[quantity.key]
    return with_error(*(np.ravel(x)[quantity.component] for x in (estimate.value, estimate.error)))


def _marginal_series(values: Array, weights: Array, peak_variance: float) -> list[Series]:
    grid, density = marginal(values, weights, peak_variance)
    series = []
    for share, colour, label in _REGIONS:
        low, high = quantiles(values, weights, [(1 - share) / 2, (1 + share) / 2])
        x = np.concatenate([[low], grid[(grid > low) & (grid < high)], [high]])
        y = np.pad(np.interp(x, grid, density), 1)
        series.append(Series(np.pad(x, 1, "edge"), y, colour, label, "area"))
    return [*series, Series(grid, density, "ink", size=1.1)]


def _widened(spans: Array, lows: Array, highs: Array) -> Array:
    """To take in these values too. NaN asks for nothing."""
    margins = (np.fmax(spans[:, 1], highs) - np.fmin(spans[:, 0], lows)) / 9
    return np.column_stack(
        [np.fmin(spans[:, 0], lows - margins), np.fmax(spans[:, 1], highs + margins)]
    )


def _truths(
    result: Localization,
    quantities: Sequence[Quantity],
    spans: Array,
    truth: Experiment | None,
    is_stored: bool,
) -> tuple[Array, list[str]]:
    """The values to mark, NaN for none, and what to say of the data."""
    values, notes = (
        np.full(len(quantities), np.nan),
        (["simulated data"] if result.measurements.simulated else []),
    )
    for index, each in enumerate(quantities):
        if truth is not None and (each.is_position or not is_stored):
            values[index] = _true_value(result, each, truth)
    reach = 0.5 if is_stored else 1.5  # a stored setup's source may be a mere guess
    is_far = np.abs(values - spans.mean(axis=1)) > reach * np.ptp(spans, axis=1)
    if is_far.any() and not is_stored:
        names = [each.name for each, far in zip(quantities, is_far, strict=True) if far]
        notes.append(f"the simulated {', '.join(names)} far outside")
    return np.where(is_far.any() if is_stored else is_far, np.nan, values), notes


def posterior_corner(
    result: Localization,
    quantities: Sequence[Quantity] | None = None,
    truth: Experiment | None = None,
    only_candidate: int | None = None,
    is_stored: bool = False,
) -> Corner:
    """By default of the positions, over all candidates.

    `truth` is the setup of simulated data. Stored data may have come from another setup, so then
    only its positions are marked, and not called true.
    """
    solutions = result.fit.solutions
    samples = result.posterior if only_candidate is None else solutions[only_candidate].samples
    if samples is None:
        too_unlikely = "This candidate is too unlikely to have been sampled."
        return Corner(_TITLE, note=why_no_posterior(result) or too_unlikely)
    if quantities is None:
        quantities = [each for each in quantities_of(result) if each.is_position]

    def columns(theta: Array) -> Array:
        return np.column_stack([_values(result, each, theta) for each in quantities])

    values, weights = columns(samples.theta), samples.weights
    peak = solutions[only_candidate or 0].samples or samples
    covariance = np.atleast_2d(np.cov(columns(peak.theta).T, aweights=peak.weights, ddof=0))
    has_one_peak = only_candidate is not None or result.status == "unique"
    shown = solutions[:_MOST_MARKED] if only_candidate is None else [solutions[only_candidate]]
    rivals = columns(np.array([each.theta for each in shown]))
    spans = np.array([span_of(own, weights) for own in values.T])
    if len(rivals) > 1:
        spans = _widened(spans, rivals.min(axis=0), rivals.max(axis=0))
    truths, notes = _truths(result, quantities, spans, truth, is_stored)
    axes = [
        CornerAxis(
            each.name + (f" ({each.unit})" if each.unit else ""),
            (low, high),
            _summary(result, each, only_candidate or 0) if has_one_peak else "",
        )
        for each, (low, high) in zip(
            quantities, _widened(spans, truths, truths).tolist(), strict=True
        )
    ]
    panels, true_label = {}, "Source in the setup" if is_stored else "Simulated value"
    for row in range(len(quantities)):
        series = _marginal_series(values[:, row], weights, covariance[row, row])
        if math.isfinite(truths[row]):
            x, heights = np.full(2, truths[row]), np.array([0, 1.05])
            series.append(Series(x, heights, "faint", size=1.4))
            series.append(Series(x[:1], np.array([0.1]), YELLOW, true_label, "star", size=13))
        panels[row, row] = tuple(series)
        for column in range(row):
            pair, shares = [column, row], [share for share, _, _ in _REGIONS]
            regions = credible_regions(
                values[:, pair], weights, covariance[np.ix_(pair, pair)], shares
            )
            series = [
                Series(outline[:, 0], outline[:, 1], colour, label, "area")
                for outline, (_, colour, label) in zip(regions, _REGIONS, strict=True)
            ]
            if len(rivals) > 1:  # an unlikely one lies outside both regions
                x, y = rivals[:, pair].T
                numbers = tuple(map(str, range(1, len(rivals) + 1)))
                series.append(Series(x, y, "ink", "Candidates", "ring", size=9, names=numbers))
            if np.isfinite(place := np.take(truths, pair)).all():
                series.append(Series(place[:1], place[1:], YELLOW, true_label, "star", size=13))
            panels[row, column] = tuple(series)
    if len(solutions) > 1:
        which = "all" if only_candidate is None else f"number {only_candidate + 1} of"
        notes.append(f"{which} {len(solutions)} candidates")
    if not samples.has_converged:
        notes.append("too few samples to trust")
    return Corner(_TITLE, tuple(axes), panels, "; ".join(notes))
