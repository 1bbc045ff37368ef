"""The verdict on a scan."""

import math

from magloc_app.panels.verdicts.base import TONES, Verdict, coordinate_lines, warning_lines
from magloc_app.state.workspace import Workspace
from magloc_app.widgets.controls import Text, button
from magloc_app.widgets.layouts import stack
from magloc_core.model import point, short
from magloc_core.physics import BUILT_IN_LAWS


class ScanVerdict(Verdict):
    def __init__(self, workspace: Workspace) -> None:
        self.truth = Text()
        self.reveal = button(
            "Reveal the source",
            "Show the hidden source and law, and the miss",
            workspace.scanner.reveal,
        )
        super().__init__(stack(self.truth, self.reveal))
        self._scanner, self._document = workspace.scanner, workspace.document
        for signal in (self._scanner.changed, self._document.changed):
            signal.connect(self._follow)
        self._follow()

    def _follow(self) -> None:
        scanner, record = self._scanner, self._scanner.record
        result = record.result if record else None
        origin = record.origin + (", blind" if record.hidden else "") if record else ""
        self.origin.say(origin, "measured" if record and record.folder else "simulated")
        self.problem.say(scanner.problem or scanner.trouble)
        self.reveal.setVisible(record is not None and record.hidden)
        if record is None:
            self.headline.say("No scan yet.", "")
        elif record.finished and result:
            self.headline.say(result.summary, TONES.get(result.status, "warning"))
        else:
            self.headline.say(
                "Scanning…" if scanner.is_moving and scanner.shows_active else "Paused.", ""
            )
        self.position.say(coordinate_lines(result.coordinate_texts()) if result else "")
        idle = (
            ""
            if record
            else (
                "A scan finds precessing spins without knowing their coupling law. Once the "
                "sensor is a Null setup, press Start, or click the map to measure there."
            )
        )
        if not record and self._document.experiment.seeks_electron:
            idle = "A scan finds precessing spins. One electron is found in the Run tab."
        self.details.say(
            "\n".join(result.details()[: None if record and record.finished else -1])
            if result
            else idle
        )
        self.warnings.say(
            warning_lines(result.warnings) if record and record.finished and result else ""
        )
        truth = ""
        if record and not record.hidden and (position := record.experiment.source.position_nm):
            law = record.experiment.coupling.law
            truth = (
                f"The simulated source is at {point(position)} nm. Its law: "
                f"{BUILT_IN_LAWS.get(law, law).lower()}."
            )
            if result and result.position_nm:
                miss_nm = math.dist(result.position_nm, position)
                truth += f" The scan misses it by {short(miss_nm, 2)} nm."
        self.truth.say(truth)
