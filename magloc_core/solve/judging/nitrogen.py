"""What the NVs' own nitrogen may have done to data whose pulses MagLoc does not know."""

import dataclasses

import numpy as np

from magloc_core.model.basics import Notice
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import Measurements, Settings, Sweep, is_plain_table
from magloc_core.pulses.unknown import guesses, nitrogen_notices, plain_backgrounds
from magloc_core.solve.inference.fit import Fit
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.roots.search import find_minima

NITROGEN_CODES = ("nitrogen", "nitrogen_unstated")
#: The nitrogen is blamed if allowing for it leaves less than this share of χ². A good fit is not
#: asked for, since the real pulses are only guessed.
_CLEARLY_BETTER = 0.5
_MOST_TRIED_ROWS = 600  # for speed
_LEAST_BACKGROUND = 1e-3  # keeps the division by a background finite


def plain_settings(measurements: Measurements) -> Settings:
    """The settings of the plain rows: those in use that came with no pulse program."""
    found = [Settings.none()]
    for part in measurements.parts:
        if isinstance(part, Sweep) and part.enabled:
            found.append(part.settings(part.tau_ns[part.used]))
        elif is_plain_table(part):
            found.append(part.settings[part.used])
    return Settings.joined(found)


def plain_row_notices(experiment: Experiment, measurements: Measurements) -> list[Notice]:
    return nitrogen_notices(experiment, plain_settings(measurements))


def nitrogen_cause(misfit: Fit, notices: list[Notice]) -> list[Notice]:
    """Those notices as the cause of a misfit, if the nitrogen is stated or is seen to matter."""
    if not notices or (notices[0].code != "nitrogen" and not _mends_much(misfit)):
        return []
    return [
        Notice(each.code, f"The nitrogen is the likely cause. {each.message}") for each in notices
    ]


def _mends_much(misfit: Fit) -> bool:
    """Whether the data fit far better when divided by the backgrounds that the nitrogen would leave
    under plain XY8.

    For each isotope that is guessed, the coherences and their errors are divided by those
    backgrounds, and searched hastily. One of them must leave less than `_CLEARLY_BETTER` of the
    misfit's χ². The answer is False, untried, if the misfit has no solution, if the pulses are
    known from programs, or if the coherences are none or too many.
    """
    experiment = misfit.problem.experiment
    data = misfit.problem.observations
    settings = data.rows.settings
    if (
        not misfit.solutions
        or settings.played is not None
        or not 0 < len(settings) < _MOST_TRIED_ROWS
    ):
        return False
    for isotope in guesses(experiment):
        background = np.ones(len(data))
        background[: len(settings)] = plain_backgrounds(experiment, settings, isotope)
        background = np.where(np.abs(background) < _LEAST_BACKGROUND, _LEAST_BACKGROUND, background)
        mended = dataclasses.replace(
            data, value=data.value / background, error=data.error / np.abs(background)
        )
        chi2 = find_minima(Problem(experiment, mended), hasty=True).chi2
        if len(chi2) and chi2[0] < _CLEARLY_BETTER * misfit.solutions[0].chi2:
            return True
    return False
