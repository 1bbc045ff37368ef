"""The programs file, in JSON: it goes to a lab, and comes back with counts."""

import dataclasses
import json
import re
from typing import Any

from magloc_core.files.disk import PathLike, decode, read_bytes
from magloc_core.files.grids.options import MAX_BYTES
from magloc_core.model.basics import InputError, naming
from magloc_core.model.measurements import CountTable
from magloc_core.model.programs import programs_dict, programs_of
from magloc_core.pulses.counts import count_table

_MARK = re.compile(r'"program_format"\s*:|"branches"\s*:\s*\[')


def is_programs_text(text: str) -> bool:
    return text.lstrip().startswith("{") and _MARK.search(text) is not None


def parse_programs(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        is_cut = error.pos >= len(text.rstrip()) or not text.rstrip().endswith("}")
        cause = "it stops short, as if half written" if is_cut else error.msg.lower()
        raise InputError(f"line {error.lineno}: is not valid JSON: {cause}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not valid JSON: {error}") from None


def load_programs(path: PathLike) -> dict[str, Any]:
    """The content of a programs file, checked.

    Args:
        path: The file.

    Example:
        print(len(ml.load_programs("tutorial/sample.json")["programs"]))
    """
    with naming(path):
        content = parse_programs(decode(read_bytes(path, MAX_BYTES)))
        programs_of(content)
    return content


def counts_of(content: Any, origin: str) -> CountTable:
    return count_table(programs_of(content), origin, content.get("simulated") is True)


def programs_text(content: dict[str, Any]) -> str:
    """With a line for each branch, so that a person can find the counts."""

    def listed(entry: dict[str, Any], key: str, lines: list[str], indent: str) -> str:
        head = json.dumps({k: v for k, v in entry.items() if k != key} | {key: []})
        return head[:-2] + "\n" + ",\n".join(indent + line for line in lines) + "]}"

    def branch_line(branch: dict[str, Any]) -> str:
        return json.dumps(dict(sorted(branch.items(), key=lambda item: item[0] == "pulses")))

    programs = [
        listed(program, "branches", list(map(branch_line, program["branches"])), "    ")
        for program in content["programs"]
    ]
    return listed(content, "programs", programs, "  ") + "\n"


def counts_text(table: CountTable) -> str:
    """A file that reads back to the same rows, with the same ones switched off."""
    programs = []
    for program, field, is_used in zip(
        table.programs, table.settings.field, table.used, strict=True
    ):
        keys = {k: v for k, v in program.other_keys.items() if k != "use"} | {"field": int(field)}
        keys |= {} if is_used else {"use": False}
        programs.append(dataclasses.replace(program, other_keys=keys))
    mark = {"simulated": True} if table.simulated else {}
    return programs_text(mark | programs_dict(tuple(programs)))


def blank_programs_text(table: CountTable) -> str:
    """Its programs without their counts, for a lab to play."""
    blank = (
        dataclasses.replace(
            p, branches=tuple(dataclasses.replace(b, counts=None) for b in p.branches)
        )
        for p in table.programs
    )
    return programs_text(programs_dict(tuple(blank)))
