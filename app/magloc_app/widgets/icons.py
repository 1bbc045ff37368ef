"""The toolbar's line icons, in the theme's ink."""

from PySide6.QtCore import Qt
from PySide6.QtGui import QIcon, QPainter, QPixmap
from PySide6.QtSvg import QSvgRenderer

from magloc_app.widgets import theme

#: SVG paths on a grid of 24.
_PATHS = {
    "new": "M6 3h8l5 5v13H6z M14 3v5h5 M12.5 11.5v6 M9.5 14.5h6",
    "open": "M3 19V5h6l2 2.5h8V11 M3 19l3-8h16l-3 8z",
    "save": "M4 4h13l3 3v13H4z M8 4v5h7V4 M7.5 20v-7h9v7",
    "undo": "M9 5L4 10l5 5 M4 10h11a5 5 0 0 1 0 10h-4",
    "redo": "M15 5l5 5-5 5 M20 10H9a5 5 0 0 0 0 10h4",
    "figure": "M4 3v17h17 M6.5 17c4 0 4-11 6.5-11s2.5 11 7 11",
    "report": "M5 3h14v18H5z M8.5 8h7 M8.5 12h7 M8.5 16h4",
}


def icon(name: str) -> QIcon:
    markup = (
        f'<svg viewBox="0 0 24 24"><path d="{_PATHS[name]}" fill="none" stroke-width="1.7" '
        f'stroke="{theme.current().ink}" stroke-linecap="round" stroke-linejoin="round"/></svg>'
    )
    result = QIcon()
    for side in (18, 36):
        picture = QPixmap(side, side)
        picture.fill(Qt.GlobalColor.transparent)
        with QPainter(picture) as painter:
            QSvgRenderer(markup.encode()).render(painter)
        result.addPixmap(picture)
    return result
