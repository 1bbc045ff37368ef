"""Writes docs/reference.md from the docstrings of the stable names."""

import dataclasses
import inspect
import re
import textwrap
from pathlib import Path

import magloc_core as ml
from magloc_core.model import params_of
from magloc_core.model.schema import Section

PAGE = Path(__file__).parent.parent / "docs" / "reference.md"
PRELUDE = """import dataclasses
import pathlib

import magloc_core as ml

experiment = ml.load_experiment("nv-protein.toml")  # a real NV pair
ideal = ml.load_experiment("appendix.toml")  # the paper's ideal qubits
data = ml.simulate(ideal)
"""
_HEAD = f"""# Reference

Use this page to look up a stable name of `magloc_core`.
It is made from the docstrings, so edit those and not this page.
[Python](python.md) shows the names at work together.

A name carries its unit, as in `position_nm`. A slow call also takes `progress`, which is a
function that gets the share that is done, and may raise to cancel.
Of a result, only the attributes that are listed here are stable.
The examples run in the folder of Help ▸ Copy the example files, after these lines.

```python
{PRELUDE}```
"""


def parts_of(name):
    """The text, and the lines under each of Args, Attributes and Example."""
    text, *rest = re.split(
        r"^(Args|Attributes|Example):\n", inspect.getdoc(getattr(ml, name)), flags=re.M
    )
    blocks = zip(rest[::2], rest[1::2], strict=True)
    return text.strip(), {title: textwrap.dedent(body).strip() for title, body in blocks}


def entries_of(block):
    return dict(entry.split(": ", 1) for entry in re.sub(r"\n +", " ", block).splitlines())


def is_section(value):
    return isinstance(value, type) and issubclass(value, Section) and value is not ml.Experiment


def _shown_default(parameter):
    is_function = callable(parameter.default) and parameter.default is not parameter.empty
    return None if is_function else parameter.default


def _call(name, value):
    shown = inspect.signature(value)
    kept = [
        each.replace(annotation=each.empty, default=_shown_default(each))
        for each in shown.parameters.values()
        if each.name != "progress"
    ]
    return f"`{name}{shown.replace(parameters=kept, return_annotation=shown.empty)}`"


def _declared(section):
    defaults = {each.name: each.default for each in dataclasses.fields(section)}
    for name, spec in params_of(section).items():
        default = "needed" if defaults[name] is dataclasses.MISSING else f"`{defaults[name]!r}`"
        choices = (
            f" One of {', '.join(f'`{key}`' for key in spec.choices)}." if spec.choices else ""
        )
        if spec.help != "A standard error.":  # format 1's spelling of [uncertain]
            yield f"| `{name}` | {spec.unit} | {default} | {spec.help or spec.label}{choices} |"


def _entry(name):
    value, (text, blocks) = getattr(ml, name), parts_of(name)
    lines = [f"### {name}", ""]
    if "Args" in blocks and value is not ml.Experiment:
        lines += [_call(name, value), ""]
    lines += [text, ""]
    if is_section(value):
        lines += [
            "| Argument | Unit | Default | Meaning |",
            "|---|---|---|---|",
            *_declared(value),
            "",
        ]
    for title, heading in (("Args", "Argument"), ("Attributes", "Attribute")):
        if title in blocks:
            rows = (f"| `{key}` | {text} |" for key, text in entries_of(blocks[title]).items())
            lines += [f"| {heading} | Meaning |", "|---|---|", *rows, ""]
    return "\n".join([*lines, "```python", blocks["Example"], "```", ""])


def page():
    types = [name for name in ml.__all__ if name[0].isupper()]
    calls = [name for name in ml.__all__ if name not in types]
    return "\n".join(
        [_HEAD, "## Functions\n", *map(_entry, calls), "## Types\n", *map(_entry, types)]
    )


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
