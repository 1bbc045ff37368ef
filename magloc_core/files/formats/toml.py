"""TOML as people type it, and as people like to read it."""

import re
import tomllib
from typing import Any

import tomli_w

from magloc_core.model.basics import InputError

SENSOR_MARK = "sensor_format"
_LONG_KEY = re.compile(r"""\.(?:[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.){29}""")


def parse_toml(text: str) -> dict[str, Any]:
    if long_key := _LONG_KEY.search(text):  # whose cost grows as the square of its length
        line = text.count("\n", 0, long_key.start()) + 1
        raise InputError(f"line {line}: a key has more than the limit of 30 parts")
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            # What a word processor or a typeset page does to quotes, minus signs and spaces.
            return tomllib.loads(text.translate(str.maketrans("“”‘’−–\u00a0", "\"\"''-- ")))
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not valid TOML: {error}") from None


def toml_text(content: dict[str, Any], prefix: str = "") -> str:
    """Sections with each vector on one line, where tomli-w would spread it over five."""
    values, sections = "", ""
    for key, value in content.items():
        if isinstance(value, dict):
            sections += f"\n[{prefix}{key}]\n" + toml_text(value, f"{prefix}{key}.")
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            sections += "".join(f"\n[[{prefix}{key}]]\n" + toml_text(item) for item in value)
        else:
            values += tomli_w.dumps({key: 0})[:-2] + _on_one_line(value) + "\n"
    return values + sections


def _on_one_line(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_on_one_line, value))}]"
    return tomli_w.dumps({"v": value}, multiline_strings=True)[4:].strip()
