"""What the pages of the Plan tab share: the button that tunes, and the files for the lab."""

from collections.abc import Callable
from functools import partial

from PySide6.QtWidgets import QPushButton, QWidget

from magloc_app.state.planner import budget_of
from magloc_app.state.workspace import Workspace
from magloc_app.widgets.controls import Text, button
from magloc_app.widgets.exporting import Export, save_export
from magloc_core.files import (
    blank_table_text,
    plan_run_lengths_json,
    plan_sequence_json,
    plan_timings_csv,
    programs_text,
)
from magloc_core.model import Experiment, no_progress
from magloc_core.planning import TimeBudget

#: Each with its button, its tooltip, its suffix and its content.
LAB_FILES: dict[str, tuple[str, str, str, Callable[[Experiment, TimeBudget], str]]] = {
    "programs": (
        "Programs…",
        "The whole plan for the lab to play. With the counts written in, open it here again",
        ".json",
        lambda _, budget: programs_text(budget.programs()),
    ),
    "table": (
        "Settings table…",
        "A coherence table for the lab to fill in, and to open here again",
        ".csv",
        lambda _, budget: blank_table_text(budget.settings),
    ),
    "timings": (
        "Pulse timings…",
        "Every pulse's start and length on the generator's clock, as CSV",
        ".csv",
        plan_timings_csv,
    ),
    "run_lengths": (
        "Run lengths…",
        "Each sequence as a list of (duration in ns, level), as JSON",
        ".json",
        plan_run_lengths_json,
    ),
    "sequence": (
        "Playable sequence…",
        "Each program as all channels of your pulser, with the laser and the counter's gate",
        ".json",
        plan_sequence_json,
    ),
}


class PlanControls:
    """The page lays them out."""

    def __init__(self, page: QWidget, workspace: Workspace, *files: str) -> None:
        self._workspace, self._planner = workspace, workspace.planner
        self.tune = button(
            "Tune the fields",
            "Move each field a little, to where the nitrogen is quiet and the plan is quickest. "
            "Ctrl+Z takes it back",
            self._planner.tune,
        )
        self.report = Text()
        self.files: dict[str, QPushButton] = {
            key: button(*LAB_FILES[key][:2], partial(export_plan, page, workspace, key))
            for key in files
        }

    def refresh(self) -> None:
        planner, experiment = self._planner, self._workspace.document.experiment
        plays, has_channels = experiment.plays_programs, experiment.wiring.is_stated
        self.tune.setVisible(plays)
        self.tune.setEnabled(not planner.is_tuning)
        self.report.say("Tuning the fields…" if planner.is_tuning else planner.tuning_report)
        for key, each in self.files.items():
            # A table of coherences cannot say which pulses were played.
            applies = {"programs": plays, "table": not plays, "sequence": has_channels}
            each.setVisible(applies.get(key, True))
            each.setEnabled(planner.budget is not None and planner.is_current)


def export_plan(parent: QWidget, workspace: Workspace, key: str) -> None:
    label, _, suffix, content = LAB_FILES[key]
    experiment, name = workspace.planner.expected_experiment(), label.rstrip("…").lower()

    def text() -> str:
        return content(experiment, budget_of(experiment, no_progress)[0])

    save_export(parent, name, Export(f"the {name}", suffix, text))
