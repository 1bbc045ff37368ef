"""The folder through which MagLoc and a lab talk. It is also the run's journal.

Each side writes a file once, under another name first. Nothing in a result is ever run.
"""

import dataclasses
import json
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self

from magloc_core.files.disk import PathLike, Unreadable, decode, read_bytes, write_atomically
from magloc_core.files.formats.experiment_file import load_experiment, save_experiment
from magloc_core.model.basics import InputError, Notice, Progress, naming
from magloc_core.model.experiment import Experiment
from magloc_core.model.procedure import Plan, Simulation
from magloc_core.model.requests import Message, checked_request
from magloc_core.model.wiring import Wiring
from magloc_core.model.wording import duration

EXPERIMENT_NAME = "experiment.toml"
_MOST_BYTES = 100_000_000
_SOONEST_LOOK_S, _LATEST_LOOK_S = 0.005, 0.25
_PATIENCE_S = 900.0  # beyond twice a request's own time, for the magnet and the pulser's upload
_WRITING_S = 10.0


class _HalfWritten(Exception):
    pass


class Exchange:
    """It holds the folder's lock until it is closed. `trouble` says what it is waiting out."""

    def __init__(
        self, folder: PathLike, experiment: Experiment, clock: Callable[[], float] = time.monotonic
    ) -> None:
        from filelock import FileLock, Timeout

        self.folder, self._clock = Path(folder), clock
        self.trouble: Notice | None = None
        self.on_trouble: Callable[[Notice], None] = lambda notice: None
        try:
            self.folder.mkdir(exist_ok=True)
            for name in ("requests", "results"):
                (self.folder / name).mkdir(exist_ok=True)
            self._lock = FileLock(self.folder / ".magloc.lock", thread_local=False)
            self._lock.acquire(timeout=0)
        except Timeout:
            raise InputError(f"{folder}: another MagLoc is running in this folder") from None
        except OSError as error:
            raise InputError(f"{folder}: cannot be used: {error.strerror or error}") from None
        try:
            self._claim(experiment.without_truth())
        except InputError:
            self.close()
            raise

    def _claim(self, experiment: Experiment) -> None:
        """The plan and the wiring may change on the way. The setup may not."""
        held = setup_held_in(self.folder)
        if held is not None and not is_same_setup(held, experiment):
            raise InputError(
                f"{self.folder}: holds a run of another setup, which is in its {EXPERIMENT_NAME}. "
                "Go on with that one, or choose an empty folder"
            )
        save_experiment(experiment, self.folder / EXPERIMENT_NAME)

    def close(self) -> None:
        self._lock.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _path(self, side: str, number: int) -> Path:
        return self.folder / side / f"{number:04}.json"

    def steps(self) -> Iterator[tuple[Message, Any]]:
        """Each request so far, with its result or None."""
        for number in _numbers(self.folder):
            with naming(path := self._path("requests", number)):
                try:
                    request = checked_request(_loaded(path), number)
                except _HalfWritten:
                    raise InputError("is damaged") from None
            try:
                yield request, self._result(number)
            except _HalfWritten:
                yield request, None

    def _result(self, number: int) -> Any:
        if not (path := self._path("results", number)).is_file():
            return None
        try:
            return _loaded(path) or {"error": "its file holds nothing"}
        except Unreadable:
            raise _HalfWritten from None
        except InputError as error:
            return {"error": f"its file {error}"}

    def answer(self, request: Message, progress: Progress) -> Any:
        number, asked_at_s, look_s = request["number"], self._clock(), _SOONEST_LOOK_S
        expected_s, cut_since_s = float(request.get("duration_s", 0)), None
        while True:
            waited_s = self._clock() - asked_at_s
            progress(min(waited_s / (expected_s + 1), 1))
            try:
                if not (path := self._path("requests", number)).exists():
                    write_atomically(path, json.dumps(request))
                if (result := self._result(number)) is not None:
                    self.trouble = None
                    return result
                is_late = waited_s > 2 * expected_s + _PATIENCE_S
                late = f"It should take {duration(expected_s)}. Is the lab's side running?"
                self._say("late" if is_late else "", f"Result {number} is late. {late}")
            except _HalfWritten:
                cut_since_s = cut_since_s or self._clock()
                if self._clock() - cut_since_s > _WRITING_S:
                    cause = f"Result {number} is half written, or is no JSON."
                    self._say(
                        "half_written",
                        f"{cause} Delete results/{number:04}.json, and the lab measures it again.",
                    )
            except (InputError, OSError):
                cause = f"The folder {self.folder.name} cannot be reached or written to."
                self._say("folder_lost", f"{cause} The run goes on when it is back.")
            time.sleep(look_s := min(1.3 * look_s, _LATEST_LOOK_S))

    def _say(self, code: str, message: str) -> None:
        if (notice := Notice(code, message) if code else None) != self.trouble:
            self.trouble = notice
            if notice is not None:
                self.on_trouble(notice)


def _numbers(folder: Path) -> list[int]:
    names = (path.name for path in (folder / "requests").glob("*.json"))
    return sorted(int(name[:-5]) for name in names if re.fullmatch(r"\d{4,9}\.json", name))


def setup_held_in(folder: Path) -> Experiment | None:
    """None until a request has been made there."""
    path = folder / EXPERIMENT_NAME
    return load_experiment(path) if _numbers(folder) and path.exists() else None


def _loaded(path: Path) -> Any:
    content = read_bytes(path, _MOST_BYTES)
    try:
        return json.loads(decode(content))
    except (ValueError, RecursionError):
        raise _HalfWritten from None


def is_same_setup(first: Experiment, second: Experiment) -> bool:
    one, other = (
        dataclasses.replace(
            each.without_truth(), plan=Plan(), simulation=Simulation(), wiring=Wiring()
        )
        for each in (first, second)
    )
    return one == other
