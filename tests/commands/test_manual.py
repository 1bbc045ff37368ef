"""The manual's commands and Python snippets run, and its reference is up to date."""

import contextlib
import inspect
import re
import shlex
import shutil
from pathlib import Path

import make_reference
import pytest

import magloc_core as ml
from magloc_app import main
from magloc_core.scanning import SimulatedStage
from magloc_resources import EXAMPLES

DOCS = make_reference.PAGE.parent
PAGES = sorted(DOCS.glob("*.md"))


def blocks_of(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The example files, and copies under the names that the manual gives a user's own."""
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    shutil.copytree(EXAMPLES / "tutorial", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    own = {"experiment.toml": "shifted-sequences.toml", "dip.csv": "depth-64.csv"}
    for name, example in (own | {"scan.toml": "volcano.toml"}).items():
        shutil.copy(example, name)
    shutil.copy(Path(__file__).parents[1] / "data/inputs/deuterated-methyls.pdb", "protein.pdb")
    with open("table.csv", "w", encoding="utf-8") as table, contextlib.redirect_stdout(table):
        assert main(["simulate", "experiment.toml"]) == 0
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks_of(p, "sh")], ids=lambda p: p.stem)
def test_the_commands_run(page, folder, capsys):
    if page.stem == "programs":
        shutil.copy("nv-protein.toml", "bench.toml")
    for line in "".join(blocks_of(page, "sh")).splitlines():
        command, _, target = line.partition(" #")[0].partition(" > ")
        program, *arguments = shlex.split(command)
        assert (program, main(arguments)) == ("magloc", 0), capsys.readouterr().err
        printed = capsys.readouterr().out
        assert printed
        if target:
            Path(target.strip()).write_text(printed, encoding="utf-8")


class Drivers:
    """What the page on scanning calls a lab."""

    def __init__(self, experiment):
        self._stage, self._views = SimulatedStage(experiment), experiment.scan.views
        self.measure = self._stage.read

    def rotate(self, tilt_deg):
        self._stage.select_view([view.tilt_deg for view in self._views].index(tilt_deg))

    def move(self, *place_nm):
        self._stage.move_to(place_nm)


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks_of(p, "python")], ids=lambda p: p.stem)
def test_the_snippets_run(page, folder):
    names = {"lab": Drivers(ml.load_experiment("scan.toml"))}
    for block in blocks_of(page, "python"):
        exec(block, names)
    assert names["ml"] is ml


def test_the_reference_is_up_to_date_and_names_every_argument():
    assert make_reference.PAGE.read_text(encoding="utf-8") == make_reference.page()
    for name in filter(str.islower, ml.__all__):
        named = make_reference.entries_of(make_reference.parts_of(name)[1]["Args"])
        assert set(named) == set(inspect.signature(getattr(ml, name)).parameters) - {"progress"}


def test_every_link_and_picture_is_there():
    for page in [*PAGES, *DOCS.parent.glob("*.md")]:
        for path, anchor in re.findall(
            r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
        ):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8")) if anchor else [""]
            slugs = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
            assert anchor in slugs, f"{page.name}: {path}#{anchor}"
