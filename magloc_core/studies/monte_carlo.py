"""The Appendix's two numerical experiments, for any setup.

Work is cut into fixed pieces with their own random streams, so the result does not depend on
the number of workers.
"""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from magloc_core.model.basics import Array, InputError, Progress, no_progress, stream
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import length
from magloc_core.model.measurements import FactorTable
from magloc_core.model.schema import replaced
from magloc_core.model.wording import counted, prints_anywhere, short
from magloc_core.physics.coupling import LawFunction, user_laws
from magloc_core.physics.forward import sample_factors
from magloc_core.simulation.protocol import relative_errors
from magloc_core.solve.inference.observations import Observations
from magloc_core.solve.inference.parameters import POSITION, parameters_of
from magloc_core.solve.inference.polish import polish
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.locating import locate
from magloc_core.studies.appendix import random_positions

MOST_RUNS = 1_000_000
NOISE_PERCENTS = (1.0, 10.0)
Columns = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Study:
    kind: str  # "sources" or "noise"
    experiment: Experiment
    seed: int
    columns: Columns
    summary: str

    def positions_nm(self, prefix: str = "") -> Array:
        return np.column_stack([self.columns[f"{prefix}{axis}_nm"] for axis in "xyz"])

    def to_dict(self) -> dict[str, Any]:
        rows = len(self.columns["x_nm"])
        return {
            "study": self.kind,
            "seed": self.seed,
            "rows": rows,
            "summary": self.summary,
            "warnings": [],
        }

    @prints_anywhere
    def __str__(self) -> str:
        return self.summary


def _xyz(positions_nm: Array, prefix: str = "") -> Columns:
    return {
        f"{prefix}{axis}_nm": values for axis, values in zip("xyz", positions_nm.T, strict=True)
    }


def _joined(pieces: list[Columns]) -> Columns:
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def _with_laws(
    laws: dict[str, LawFunction], work: Callable[..., Columns], *arguments: Any
) -> Columns:
    user_laws.update(laws)  # a worker in another process has not seen the user's registration
    return work(*arguments)


def _run(
    work: Callable[..., Columns],
    experiment: Experiment,
    tasks: list[tuple[Any, ...]],
    executor: Executor | None,
    progress: Progress,
) -> Columns:
    laws = {name: law for name, law in user_laws.items() if name == experiment.coupling.law}
    futures = (
        [executor.submit(_with_laws, laws, work, experiment, *task) for task in tasks]
        if executor
        else []
    )
    pieces = []
    try:
        for index, task in enumerate(tasks):
            progress(index / len(tasks))
            pieces.append(futures[index].result() if futures else work(experiment, *task))
    finally:
        for future in futures[len(pieces) :]:
            future.cancel()
    return _joined(pieces)


def _check(count: int, name: str, seed: int) -> None:
    if not 1 <= count <= MOST_RUNS:
        raise InputError(f"{name}: must be from 1 to {MOST_RUNS:,}, not {count}")
    if seed < 0:
        raise InputError(f"seed: must be at least 0, not {seed}")


def _locate_sources(
    experiment: Experiment, seed: int, first: int, count: int, noise_percent: float
) -> Columns:
    rng, experiment = stream(seed, first), replaced(experiment, ("search", "sources"), 1)
    truths = random_positions(experiment, count, rng)
    eta = sample_factors(experiment, truths)
    error = relative_errors(eta, noise_percent / 100)
    eta = eta + error * rng.standard_normal(eta.shape)
    fields = np.arange(1, len(experiment.fields) + 1)
    results = [
        locate(
            experiment,
            FactorTable(field=fields, value=value, error=spread if noise_percent else None),
            posterior=False,
        )
        for value, spread in zip(eta, error, strict=True)
    ]
    found = np.array(
        [r.candidates[0].position_nm if r.candidates else (np.nan,) * 3 for r in results]
    )
    return {
        "source": np.arange(first, first + count) + 1,
        **_xyz(truths, "true_"),
        **_xyz(found),
        "miss_nm": length(found - truths),
        "status": np.array([result.status for result in results]),
        "candidates": np.array([len(result.candidates) for result in results]),
    }


def study_sources(
    experiment: Experiment,
    sources: int = 100,
    *,
    noise_percent: float = 0.0,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress = no_progress,
) -> Study:
    """Localize sources drawn evenly from the search box.

    Args:
        experiment: The setup.
        sources: How many to draw.
        noise_percent: The noise on each factor, in per cent.
        seed: Of the random numbers.
        executor: Any `concurrent.futures.Executor`, to spread the work.

    Example:
        print(ml.study_sources(ideal, 20).summary)
    """
    _check(sources, "sources", seed)
    if not 0 <= noise_percent <= 100:
        raise InputError(f"noise_percent: must be from 0 to 100, not {noise_percent}")
    tasks = [
        (seed, first, min(10, sources - first), noise_percent) for first in range(0, sources, 10)
    ]
    columns = _run(_locate_sources, experiment, tasks, executor, progress)
    verdicts = ", ".join(
        f"{count:,} {status}" for status, count in Counter(columns["status"].tolist()).most_common()
    )
    summary = f"Of {counted(sources, 'source')}: {verdicts}."
    if len(misses := columns["miss_nm"][np.isfinite(columns["miss_nm"])]):
        summary += (
            f" The best candidate misses by {short(float(np.median(misses)), 2)} nm at the "
            f"median, and {short(misses.max(), 2)} nm at most."
        )
    return Study("sources", experiment, seed, columns, summary)


def _fit_noisy_copies(
    experiment: Experiment, seed: int, level: int, first: int, count: int
) -> Columns:
    """As in the Appendix, every fit starts from one fixed point, to follow one solution's arc."""
    truth = experiment.true_position_nm
    eta = sample_factors(experiment, truth[None])[0]
    error = relative_errors(eta, NOISE_PERCENTS[level] / 100)
    noisy = eta + error * stream(seed, level, first).standard_normal((count, *eta.shape))
    known, table = experiment.without_sources(), parameters_of(experiment).only([POSITION])
    every = np.arange(len(eta))
    pieces = []
    for fields in [*every[:, None], *([every] if len(every) > 1 else [])]:
        data = Observations.of_factors(known, fields, eta[fields], error[fields])
        starts = np.tile(truth, (count, 1))
        found, chi2 = polish(
            Problem(known, data, table), starts, noisy[:, fields].reshape(count, -1)
        )
        pieces.append(
            {
                "noise_percent": np.full(count, NOISE_PERCENTS[level]),
                "run": np.arange(first, first + count) + 1,
                "fields": np.full(count, str(fields[0] + 1) if len(fields) == 1 else "all"),
                **_xyz(found),
                "miss_nm": length(found - truth),
                "chi2": chi2,
            }
        )
    return _joined(pieces)


def study_noise(
    experiment: Experiment,
    runs: int = 2000,
    *,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress = no_progress,
) -> Study:
    """Fit the experiment's source in each field alone and in all: half the runs at 1%, half at
    10%.

    Args:
        experiment: The setup.
        runs: How many to fit.
        seed: Of the random numbers.
        executor: Any `concurrent.futures.Executor`, to spread the work.

    Example:
        print(ml.study_noise(ideal, 200).summary)
    """
    _check(runs, "runs", seed)
    shares = ((runs + 1) // 2, runs // 2)
    tasks = [
        (seed, level, first, min(250, share - first))
        for level, share in enumerate(shares)
        for first in range(0, share, 250)
    ]
    columns = _run(_fit_noisy_copies, experiment, tasks, executor, progress)
    lines = []
    for percent in np.unique(columns["noise_percent"]):
        spreads = []
        for fields in dict.fromkeys(columns["fields"].tolist()):
            misses = columns["miss_nm"][
                (columns["noise_percent"] == percent) & (columns["fields"] == fields)
            ]
            where = "all fields together" if fields == "all" else f"field {fields}"
            spreads.append(f"{short(float(np.sqrt(np.mean(misses**2))), 2)} nm in {where}")
        lines.append(f"At {percent:g}% noise the rms miss is {', '.join(spreads)}.")
    return Study("noise", experiment, seed, columns, "\n".join(lines))
