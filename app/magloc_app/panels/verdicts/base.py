"""What every verdict has: its origin, a sentence, numbers and warnings."""

from collections.abc import Iterable

from PySide6.QtWidgets import QWidget

from magloc_app.widgets.controls import Text
from magloc_app.widgets.layouts import stack
from magloc_core.model import Notice

TONES = {"unique": "good", "located": "good", "inconsistent": "bad", "not_found": "bad"}


def coordinate_lines(texts: list[str]) -> str:
    return "\n".join(f"{axis} = {text} nm" for axis, text in zip("xyz", texts, strict=False))


def warning_lines(notices: Iterable[Notice]) -> str:
    messages = list(dict.fromkeys(notice.in_window for notice in notices))
    more = [f"… and {len(messages) - 8} more, in the report."] if len(messages) > 8 else []
    return "\n\n".join([*(f"⚠ {message}" for message in messages[:8]), *more])


class Verdict(QWidget):
    def __init__(self, *more: QWidget) -> None:
        super().__init__()
        self.origin, self.problem = Text(), Text(tone="bad")
        self.headline, self.position = Text(bold=True, scale=1.25), Text(scale=1.25)
        self.details, self.warnings = Text(tone="faint"), Text(tone="warning")
        self.body = stack(
            self.headline, self.position, self.details, *more[:1], self.warnings, *more[1:]
        )
        stack(self.origin, self.problem, self.body, into=self)
        for holder in (self, self.body):
            layout = holder.layout()
            assert layout is not None
            layout.setSpacing(9)
