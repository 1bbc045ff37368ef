"""Light and dark colours. They follow the system unless the user picks one."""

from dataclasses import dataclass

from PySide6.QtCore import Qt
from PySide6.QtGui import QColor, QGuiApplication, QPalette
from PySide6.QtWidgets import QApplication

SCHEMES = {"system": "Follow the &system", "light": "&Light", "dark": "&Dark"}


@dataclass(frozen=True)
class Colours:
    paper: str
    window: str
    ink: str
    faint: str
    rule: str
    accent: str
    good: str
    warning: str
    bad: str

    def of(self, colour: str, opacity: float = 1.0) -> QColor:
        """A hex code, or the name of one of these."""
        result = QColor(colour if colour.startswith("#") else getattr(self, colour))
        result.setAlphaF(opacity)
        return result


LIGHT = Colours(
    "#FFFFFF",
    "#F2F3F5",
    "#1C2128",
    "#68717C",
    "#C9CED5",
    "#0072B2",
    "#00704F",
    "#8F5600",
    "#B3261E",
)
DARK = Colours(
    "#15181D",
    "#23272E",
    "#E8EBEF",
    "#98A1AC",
    "#454C56",
    "#2E86C1",
    "#4CCBA0",
    "#F0B44C",
    "#FF8A80",
)


def current() -> Colours:
    return DARK if QGuiApplication.palette().window().color().lightness() < 128 else LIGHT


def apply_scheme(scheme: str) -> None:
    application = QApplication.instance()
    assert isinstance(application, QApplication)
    system_is_dark = application.styleHints().colorScheme() == Qt.ColorScheme.Dark
    colours = DARK if scheme == "dark" or (scheme != "light" and system_is_dark) else LIGHT
    role = QPalette.ColorRole
    palette = QPalette(colours.of("window"), colours.of("window"))
    for name, roles in {
        "paper": (role.Base, role.ToolTipBase),
        "window": (role.AlternateBase,),
        "ink": (role.WindowText, role.Text, role.ButtonText, role.ToolTipText),
        "faint": (role.PlaceholderText,),
        "rule": (role.Mid,),
        "accent": (role.Highlight, role.Accent, role.Link),
        "#FFFFFF": (role.HighlightedText,),
    }.items():
        for each in roles:
            palette.setColor(each, colours.of(name))
    for each in (role.WindowText, role.Text, role.ButtonText):
        palette.setColor(QPalette.ColorGroup.Disabled, each, colours.of("faint", 0.75))
    application.setPalette(palette)
    # Fusion draws no edge on a dark box or menu. A style sheet slows every widget, so only then is
    # there one.
    edge = f"border: 1px solid {colours.faint}"
    sheet = (
        f"QCheckBox::indicator:unchecked, QListView::indicator:unchecked "
        f"{{ {edge}; width: 12px; height: 12px }} "
        f"QMenu {{ {edge} }} QMenu::item:selected {{ background: {colours.accent} }}"
    )
    application.setStyleSheet(sheet * (colours is DARK))
