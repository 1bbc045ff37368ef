"""The warnings that one click can settle, each with its buttons."""

from collections.abc import Callable, Iterator
from functools import partial

from PySide6.QtWidgets import QWidget

from magloc_app.state.workspace import Workspace
from magloc_app.widgets.controls import Text, button
from magloc_app.widgets.layouts import Fold, append, flow, stack
from magloc_core.model import Experiment, short
from magloc_core.solve import Localization, OddOne, Sensitivity, error_text, parameter_name

_MOST_VALUES = 3


def remedied_codes(result: Localization) -> set[str]:
    return {"odd_one_out", "exact_assumed", *(addition.code for addition in result.additions)}


class Remedies(QWidget):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self._shown: object = None
        self._rows: list[QWidget] = []
        stack(into=self)

    def offer(self, result: Localization) -> None:
        is_live = self._workspace.document.shown.live
        shown = (result.odd_one, result.additions, result.weighty_values, is_live)
        if self._shown == shown:
            return
        for row in self._rows:
            row.hide()
            row.deleteLater()
        self._shown, self._rows = shown, list(self._rows_for(result))
        for row in self._rows:
            append(self, row)
        self.setVisible(bool(self._rows))

    def _button(self, text: str, tip: str, action: Callable[..., None], *given: object) -> QWidget:
        return button(text, tip, partial(self._workspace.attempt, partial(action, *given)))

    def _rows_for(self, result: Localization) -> Iterator[QWidget]:
        if result.odd_one is not None:
            yield self._odd_one(result.odd_one)
        for addition in result.additions:
            tip = "Add this to the model. The data stay as they are."
            adopt = self._button(f"Fit {addition.name}", tip, self._workspace.adopt, addition)
            yield stack(Text(f"⚠ {addition.message}", "warning"), adopt)
        if not (weighty := {key: result.sensitivity[key] for key in result.weighty_values}):
            return
        values = partial(self._values, result.experiment, weighty)
        if self._workspace.document.shown.live:  # where the simulation makes them exact
            yield Fold("Values that a lab would not know", values, key="Taken as exact")
        else:
            yield values()

    def _values(self, experiment: Experiment, weighty: dict[str, Sensitivity]) -> QWidget:
        names = {key: parameter_name(experiment, key) for key in weighty}
        rows: list[QWidget] = [Text("⚠ These errors leave out what was taken as exact.", "warning")]
        rows += [self._value(names[key], key, weighty[key]) for key in list(weighty)[:_MOST_VALUES]]
        if rest := list(names.values())[_MOST_VALUES:]:
            rows.append(Text(f"So would, by less: {', '.join(rest)}.", "warning"))
        if len(weighty) > 1:
            errors = {key: each.typical_error for key, each in weighty.items()}
            text, tip = f"Give all {len(errors)} their typical ±", ", ".join(names.values())
            rows.append(self._button(text, tip, self._workspace.set_errors, errors))
        return stack(*rows)

    def _odd_one(self, odd: OddOne) -> QWidget:
        tip = "Its data stay in the session, unused"
        buttons = [self._button("Switch it off", tip, self._workspace.switch_off, odd)]
        if odd.label:
            tip = "In this session. The file itself stays as it is"
            buttons.insert(0, self._button("Relabel it", tip, self._workspace.relabel, odd))
        return stack(Text(f"⚠ {odd.message}", "warning"), flow(*buttons))

    def _value(self, name: str, key: str, found: Sensitivity) -> QWidget:
        error, set_errors = error_text(key, found.typical_error), self._workspace.set_errors
        tip = "A typical error. Its own ± button, in the Setup panel, takes any other"
        return stack(
            Text(f"{name} {error} would move it by {short(found.shift_nm, 2)}\u00a0nm.", "warning"),
            flow(
                self._button(f"Give it {error}", tip, set_errors, {key: found.typical_error}),
                self._button("It is exact", "Do not ask of it again", set_errors, {key: 0}),
            ),
        )
