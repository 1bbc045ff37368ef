"""The lower half of the Run tab: each request with its result, and the calibrations."""

from PySide6.QtWidgets import QHBoxLayout, QTabWidget, QWidget

from magloc_app.viewmodels.run_log import calibration_charts, log_columns
from magloc_app.widgets.controls import Choice, Text
from magloc_app.widgets.layouts import flow, stack
from magloc_app.widgets.plot import Plot
from magloc_app.widgets.table import Table
from magloc_core.campaign import Details

_MOST_PLOTS = 5  # a field has up to three drives, the coupling and a line's drift
_LEAST_HEIGHT, _LEAST_PLOT_WIDTH = 90, 100  # in pixels, so that the tab fits a small screen


class RunLog(QTabWidget):
    def __init__(self) -> None:
        super().__init__()
        self._details = Details()
        self.table = Table("Requests", prose="result")
        self.field = Choice({}, "Whose calibrations are drawn")
        self.about = Text(tone="faint")
        self.plots = [Plot(f"Calibration {number + 1}") for number in range(_MOST_PLOTS)]
        side_by_side = QHBoxLayout(plots := QWidget())
        side_by_side.setContentsMargins(0, 0, 0, 0)
        for plot in self.plots:
            plot.setMinimumWidth(_LEAST_PLOT_WIDTH)
            side_by_side.addWidget(plot, 1)
        self.setDocumentMode(True)
        self.addTab(self.table, "Requests")
        self.setTabToolTip(0, "What the lab was asked for, and what came back")
        self.addTab(
            stack(flow(self.field), self.about, plots, grow=plots, margin=2), "Calibrations"
        )
        self.setTabToolTip(1, "What the run has measured of the bench, each with its fit")
        self.setMinimumHeight(_LEAST_HEIGHT)
        self.field.currentIndexChanged.connect(self._draw)
        self.currentChanged.connect(self._draw)
        self.table.show_columns(log_columns(()))

    def show_details(self, details: Details) -> None:
        if details is self._details:
            return
        self._details, bar = details, self.table.verticalScrollBar()
        place, is_following = bar.value(), bar.value() >= bar.maximum() - 1
        self.table.show_columns(log_columns(details.log))
        if is_following:
            self.table.scrollToBottom()
        else:
            self.table.updateGeometries()
            bar.setValue(place)
        self._draw()

    def _draw(self) -> None:
        if self.currentWidget() is self.table:
            return
        charts = calibration_charts(self._details)
        self.field.offer({k: f"Field {k}" if k else "All fields" for k in charts})
        self.field.setVisible(bool(charts))
        self.about.say("" if charts else "Each calibration is drawn here once it is measured.")
        own = charts.get(self.field.value, [])
        for index, plot in enumerate(self.plots):
            plot.setVisible(index < len(own))
            if index < len(own):
                plot.draw(own[index])
