"""One NV's depth, as a result."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from magloc_core.model.basics import Array, Notice
from magloc_core.model.measurements import OTHER_KIND, Sweep
from magloc_core.model.wording import prints_anywhere, short, with_error


@dataclass(frozen=True, eq=False)
class DepthFit:
    """Each value is the mean of its posterior, and each error the standard deviation.

    They are None unless the status is "depth". "wrong_line" means that the dip is not that of the
    stated nuclei.

    Attributes:
        status: "depth", "no_dip" or "wrong_line".
        depth_nm: In nm, with `depth_error_nm`.
        linewidth_kHz: The full width of the line, in kHz.
        b_rms_nT: The field of the nuclei at the NV, in nT.
        warnings: Each is a `Notice`.
        to_dict(): What the command prints with --json.

    Example:
        print(ml.fit_depth(ml.read_sweep("tutorial/depth-64.csv")).depth_nm)
    """

    status: Literal["depth", "no_dip", "wrong_line"]
    warnings: tuple[Notice, ...]
    depth_nm: float | None = None
    depth_error_nm: float | None = None
    linewidth_kHz: float | None = None
    linewidth_error_kHz: float | None = None
    b_rms_nT: float | None = None  # along the NV's moment
    b_rms_error_nT: float | None = None
    field_mT: float | None = None
    reduced_chi2: float | None = None
    simulated: bool = False
    #: For each sweep that was used, the fitted signal as a function of its own axis.
    curves: Mapping[Sweep, Callable[[Array], Array]] = field(default_factory=dict, repr=False)
    known_field_mT: float | None = None  # as stated, or from the lines; `field_mT` is the dip's
    tilt_deg: float | None = None  # from the lines

    @property
    def summary(self) -> str:
        if self.status == "wrong_line":
            return "The dip is not that of the nuclei on the surface, so there is no depth."
        if any(notice.code == OTHER_KIND for notice in self.warnings):
            return "This is no decoupling sweep, so there is no depth."
        if self.depth_nm is None:
            return "No dip stands out from the baseline, so there is no depth."
        depth = f"The NV is {with_error(self.depth_nm, self.depth_error_nm or 0)} nm deep"
        if self.known_field_mT is None:
            return f"{depth}, if the field was {short(self.field_mT or 0, 3)} mT."
        return f"{depth}."

    def details(self) -> list[str]:
        known = []
        if self.tilt_deg is not None and self.known_field_mT is not None:
            strength = f"{short(self.known_field_mT)} mT"
            known = [f"The lines give {strength}, {self.tilt_deg:.0f}° from the NV's axis."]
        if self.depth_nm is None:
            return known
        return [
            f"Linewidth = {with_error(self.linewidth_kHz or 0, self.linewidth_error_kHz or 0)} kHz",
            f"B rms = {with_error(self.b_rms_nT or 0, self.b_rms_error_nT or 0)} nT",
            f"The dip's place means a field of {short(self.field_mT or 0)} mT.",
            *known,
        ]

    def to_dict(self) -> dict[str, Any]:
        values = {name: value for name, value in vars(self).items() if name != "curves"}
        return values | {"warnings": [notice.to_dict() for notice in self.warnings]}

    @prints_anywhere
    def __str__(self) -> str:
        lines = [
            self.summary + (" (Simulated data.)" if self.simulated else ""),
            *(f"  {d}" for d in self.details()),
        ]
        return "\n".join([*lines, *(f"Warning: {notice.message}" for notice in self.warnings)])
