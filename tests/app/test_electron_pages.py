"""One electron spin in the window."""

import pytest

from magloc_app.tabs.catalogue import TABS
from magloc_app.tabs.page import LazyTabs
from magloc_app.widgets.controls import Text


def new_electron(dialog):
    dialog.goals["electron"].click()
    dialog.sources["simulated"].click()
    for _ in range(5):
        dialog.next.click()


@pytest.mark.slow
def test_a_new_electron_is_placed_drawn_planned_and_reported(user, tmp_path):
    user.menu("New…", new_electron)
    assert user.document.experiment.seeks_electron
    page = user.window.page("localize")
    user.drag_in_plot(page.slice, (3, 2))
    user.settle()
    assert user.found_nm == pytest.approx(user.source_nm, abs=0.6) and user.source_nm[1] > 1.5
    assert page.factors.names == ["field", "a_1_kHz", "a_2_kHz"]
    labels = {getattr(shape, "label", "") for shape in page.scene.shapes}
    assert {"Same coupling to NV 1", "Same coupling to NV 2", "In the other fields"} <= labels
    fits = user.window.page("signals", "fits")
    user.settle()
    assert [each.style for each in fits.data.chart.series] == ["line", "dot"] * 2
    for tab in set(TABS) - {"scan", "calibrate"}:
        pages = user.window.page(tab)
        for key in pages._entries if isinstance(pages, LazyTabs) else ():
            shown = user.window.page(tab, key)
            user.settle()
            assert not [
                t.text() for t in shown.findChildren(Text) if t.isVisible() and t._tone == "bad"
            ]
    assert user.window.page("plan", "labels").table.model().rowCount() == 7
    assert len(user.window.page("plan", "programs").plot.chart.y_ticks) == 3
    user.save_dialog_gives(report := tmp_path / "report.html")
    user.menu("Report…", lambda dialog: dialog.accept())
    assert "DEER" in (text := report.read_text(encoding="utf-8")) and "Coupling to NV 1" in text
