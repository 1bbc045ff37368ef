"""A report as one HTML file."""

import base64
from collections.abc import Sequence
from html import escape

from magloc_app.publishing.blocks import Block, Rows, Words
from magloc_app.publishing.drawing import figure_bytes
from magloc_app.publishing.layout import Layout
from magloc_app.viewmodels.shapes import Drawing
from magloc_core.model import Progress

_WIDTH_MM = 178.0
_TAGS = {"title": "h1", "heading": "h2", "code": "pre"}
_STYLE = """
@page { size: A4; margin: 16mm }
body { font: 15px/1.4 sans-serif; max-width: 56em; margin: 2em auto; padding: 0 1em }
@media print { body { font-size: 9pt; margin: 0; padding: 0 } }
h1 { font-size: 1.6em; margin: 0 }
h2 { font-size: 1.15em; margin: 1.1em 0 0.3em; break-after: avoid }
p, pre { margin: 0.4em 0; white-space: pre-wrap; overflow-wrap: anywhere }
table { border-collapse: collapse }
td, th { border-bottom: 1px solid #c9ced5; padding: 2px 14px 2px 0; text-align: left }
td { vertical-align: top; overflow-wrap: anywhere; min-width: 2em }
td:first-child { min-width: 6em }
figure { margin: 0; display: flex; align-items: flex-start; break-inside: avoid }
.verdict { font-size: 1.25em; font-weight: bold }
.faint { color: #68717c }
.warning { color: #8f5600 }
.badge { padding: 2px 8px; background: #f0e442; display: inline-block }
"""


def _row(tag: str, texts: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"


def _picture(drawing: Drawing, share: float) -> str:
    content = base64.b64encode(
        figure_bytes(drawing, Layout(share * _WIDTH_MM, 7.5), "svg")
    ).decode()
    return (
        f'<img alt="{escape(drawing.title)}" style="width: {share:.0%}" '
        f'src="data:image/svg+xml;base64,{content}">'
    )


def _markup(block: Block) -> str:
    if isinstance(block, Words):
        tag = _TAGS.get(block.role, "p")
        return f'<{tag} class="{block.role}">{escape(block.text)}</{tag}>'
    if isinstance(block, Rows):
        head = _row("th", block.headings) * bool(block.headings)
        return f"<table>{head}{''.join(_row('td', cells) for cells in block.cells)}</table>"
    return f"<figure>{''.join(_picture(each, block.share) for each in block.drawings)}</figure>"


def html_of(blocks: Sequence[Block], progress: Progress) -> bytes:
    lines = ['<!DOCTYPE html>\n<html lang="en"><meta charset="utf-8"><title>MagLoc report</title>']
    lines.append(f"<style>{_STYLE}</style>")
    for index, block in enumerate(blocks):
        progress(index / len(blocks))
        lines.append(_markup(block))
    return "\n".join([*lines, "</html>\n"]).encode()
