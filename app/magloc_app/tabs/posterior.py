"""The Posterior tab: how well each coordinate is known, and how their errors go together."""

from magloc_app.state.jobs import CANCELLED
from magloc_app.state.workspace import Workspace
from magloc_app.tabs.page import Page
from magloc_app.viewmodels.posterior import (
    MOST_QUANTITIES,
    posterior_corner,
    quantities_of,
    why_no_posterior,
)
from magloc_app.viewmodels.shapes import Corner
from magloc_app.widgets.controls import CheckList, Text, button, drop_down, switch
from magloc_app.widgets.corner import CornerPlot
from magloc_app.widgets.layouts import flow, stack
from magloc_core.model import Progress, sentence
from magloc_core.solve import Localization


class PosteriorPage(Page):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._lane = workspace.jobs.lane("Drawing the posterior")
        self._asked: tuple[object, ...] = ()
        self.plot, self.quantities = CornerPlot("Posterior"), CheckList("Other fitted values")
        self.more = drop_down("Add a value", "Show other fitted values too", self.quantities)
        self.alone = switch("Only the selected candidate", "Look closely at one of the positions")
        self.remark = Text(tone="warning")
        export = button("Export the figure…", "As PDF, SVG or PNG", self.plot.export_figure)
        self._export = export
        controls = flow(self.more, export, self.alone)
        stack(controls, self.remark, self.plot, grow=self.plot, margin=4, into=self)
        for signal in (self.quantities.changed, self.alone.toggled, self.analysis.changed):
            signal.connect(self.invalidate)
        self._lane.cancelled_by_user.connect(lambda: self._say(sentence(CANCELLED)))
        self.remember("posterior", quantities=self.quantities, alone=self.alone)

    def forget(self) -> None:
        self._asked = ()

    def refresh(self) -> None:
        analysis, result = self.analysis, self.analysis.result
        if analysis.problem or result is None:
            self._say(sentence(analysis.problem or "working on the answer"))
        elif not analysis.is_current or analysis.is_sampling:
            self._asked = ()
            self._lane.cancel()
            self.remark.say("Out of date. Sampling…" if self.plot.corner.axes else "")
            self._show(
                self.plot.corner
                if self.plot.corner.axes
                else Corner("Posterior", note="Sampling…"),
                False,
            )
        elif reason := why_no_posterior(result):
            self._say(reason)
        else:
            self._ask(result)

    def _say(self, reason: str) -> None:
        self._asked = ()
        self._lane.cancel()
        self.more.setEnabled(False)
        self.alone.hide()
        self.remark.say("")
        self._show(Corner("Posterior", note=reason))

    def _ask(self, result: Localization) -> None:
        every, project = quantities_of(result), self.document.shown
        others = {each.code: each.name for each in every if not each.is_position}
        self.quantities.offer(others)
        self.more.setEnabled(bool(others))
        self.alone.setVisible(len(result.candidates) > 1)
        shown = [each for each in every if each.is_position or each.code in self.quantities.ticked]
        self.remark.say(
            f"Only the first {MOST_QUANTITIES} are shown." if len(shown) > MOST_QUANTITIES else ""
        )
        is_alone = self.alone.isChecked() and len(result.candidates) > 1
        only = self.analysis.selected if is_alone else None
        if self._asked == (asked := (result.fit, shown, only)):
            return
        self._asked = asked
        truth = None if project.has_own_data else project.experiment
        is_stored = not project.live and project is self.document.project  # and so no run's

        def work(_: Progress) -> Corner:
            return posterior_corner(result, shown[:MOST_QUANTITIES], truth, only, is_stored)

        self._lane.submit(work, self._show, lambda error: self._say(sentence(error)))

    def _show(self, corner: Corner, is_current: bool = True) -> None:
        self.plot.draw(corner)
        self.plot.setEnabled(is_current)
        self._export.setEnabled(is_current and bool(corner.axes))
