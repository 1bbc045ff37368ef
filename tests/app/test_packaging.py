"""A module that is imported on first use must not be missing from the standalone program."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_no_part_of_scipy_in_use_is_left_out():
    recipe = (ROOT / "packaging/magloc.spec").read_text()
    (left_out,) = re.findall(r'scipy\.\{part\}" for part in "([a-z ]+)"', recipe)
    sources = [*ROOT.glob("magloc_core/**/*.py"), *ROOT.glob("app/**/*.py")]
    used = {
        part
        for path in sources
        for part in re.findall(r"(?:from|import) scipy\.(\w+)", path.read_text(encoding="utf-8"))
    }
    assert "optimize" in used and not used & set(left_out.split())
