"""`magloc --self-test`: solve the opening example in the real window, and check the picture."""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PySide6.QtGui import QColor, QImage

from magloc_app.publishing.layout import Layout
from magloc_app.shell.window import Window
from magloc_app.viewmodels.shapes import FACTOR_COLOURS
from magloc_app.widgets.exporting import png_bytes
from magloc_app.widgets.figure_dialog import printed
from magloc_app.widgets.prompts import breathe
from magloc_core.files import Structure, read_measurements, write_atomically
from magloc_core.model import InputError, Sweep, point
from magloc_core.solve import Localization
from magloc_resources import EXAMPLES, manual_folder

_PATIENCE_S = 60
_ONE_ATOM = "ATOM      1  H   GLY A   1       0.000   0.000   0.000  1.00  0.00           H\n"
SHOWN = "The solved example is on screen."


class _Failure(Exception):
    pass


def _wait(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + _PATIENCE_S
    while not condition():
        if time.monotonic() > deadline:
            raise _Failure(f"{what} did not come within {_PATIENCE_S} s")
        breathe()


def pixels_like(image: QImage, colour: str) -> int:
    image = image.convertToFormat(QImage.Format.Format_RGBA8888)
    pixels = np.frombuffer(image.constBits(), np.uint8).reshape(-1, 4)[:, :3].astype(int)
    return int(np.sum(np.abs(pixels - np.array(QColor(colour).getRgb())[:3]).max(axis=1) < 30))


def _check(window: Window) -> str:
    analysis, page = window.workspace.analysis, window.page("localize")
    _wait(lambda: page.has_picture or analysis.problem, "the answer")
    window.repaint()
    print(SHOWN, flush=True)
    _wait(
        lambda: analysis.problem or (analysis.advice and not page.is_behind),
        "the posterior",
    )
    result, truth = analysis.final_result, window.workspace.document.experiment.true_position_nm
    if result is None or result.status != "unique":
        raise _Failure(f"the example was not solved: {analysis.problem or result}")
    best = result.candidates[0]
    if not np.all(np.abs(best.position_nm - truth) < np.minimum(4 * np.array(best.error_nm), 0.3)):
        raise _Failure(
            f"found {point(best.position_nm)} nm, but the source is at {point(truth)} nm"
        )
    picture = page.slice.grab().toImage() if page.scene is None else page.scene.picture()
    if min(pixels_like(picture, colour) for colour in FACTOR_COLOURS) < 20:
        raise _Failure("the view does not show all four surfaces")
    _check_libraries(window, result)
    view = (
        f"the slice view, since {window.workspace.opengl_problem}" if page.scene is None else "3D"
    )
    return f"found {point(best.position_nm)} nm, and drew it in {view}"


def _check_libraries(window: Window, result: Localization) -> None:
    """Each feature whose library is loaded on first use, and could be missing from a bundle."""
    import h5py
    import python_calamine  # noqa: F401
    import scipy.io

    from magloc_app.publishing.report import localization_blocks, report_bytes

    if not (manual_folder() / "pictures" / "posterior.png").is_file():
        raise _Failure("the manual is missing")
    plot = window.page("posterior").plot
    _wait(plot.drawing, "the posterior's figure")
    for kind, start in {"pdf": b"%PDF", "svg": b"<?xml", "png": b"\x89PNG"}.items():
        if not printed(plot.corner, Layout(), kind, 100).startswith(start):
            raise _Failure(f"the figure is no {kind.upper()}")
    if not report_bytes(localization_blocks(result, None), "pdf").startswith(b"%PDF"):
        raise _Failure("the report is no PDF")
    sweep = read_measurements(EXAMPLES / "tutorial" / "depth-32.csv").parts[0]
    assert isinstance(sweep, Sweep)
    with tempfile.TemporaryDirectory() as name:
        folder, arrays = Path(name), {"tau_ns": sweep.tau_ns, "signal": sweep.value}
        scipy.io.savemat(folder / "sweep.mat", arrays)
        with h5py.File(folder / "sweep.h5", "w") as file:
            file.update(arrays)
        for path in folder.iterdir():
            if not np.allclose(read_measurements(path).parts[0].value, sweep.value):
                raise _Failure(f"{path.name} was misread")
        (folder / "atom.pdb").write_text(_ONE_ATOM)
        if Structure(folder / "atom.pdb").model_count != 1:
            raise _Failure("a structure was misread")
    window.page("localize")


def run_self_test(window: Window, screenshot: str | None) -> int:
    errors: list[BaseException] = []
    sys.excepthook = lambda _, error, __: errors.append(error)
    try:
        outcome = _check(window)
        if errors:
            raise _Failure(repr(errors[0]))
    except (_Failure, ImportError, InputError) as failure:
        print(f"magloc: self-test failed: {failure}", file=sys.stderr)
        outcome = ""
    try:
        if screenshot:
            write_atomically(screenshot, png_bytes(window.grab().toImage()))
    except InputError as error:
        print(f"magloc: {error}", file=sys.stderr)
        return 1
    finally:
        window.close()
    if outcome:
        print(f"Self-test passed: {outcome}.")
    return 0 if outcome else 1
