"""The one control that says which data every view and export shows, and switches them."""

from magloc_app.state.workspace import Workspace
from magloc_app.widgets.controls import Choice


class DataChoice(Choice):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__({}, "The data that every tab, figure and report shows")
        self._document = document = workspace.document
        self.activated.connect(lambda: document.show_run(self.value == "run"))
        for signal in (document.changed, document.shown_changed, workspace.runner.changed):
            signal.connect(self._follow)
        self._follow()

    def _follow(self) -> None:
        project, run = self._document.project, self._document.run
        own = "Live simulation" if project.live else "Stored simulation"
        if project.live and project.experiment.source.position_nm is None:
            own = "None yet"
        options = {"own": "Your data" if project.has_own_data else own}
        if run is not None:
            options["run"] = "The simulated run" if run.is_simulated else "The lab's run"
        self.offer(options)
        self.choose("run" if self._document.shows_run else "own")
