"""What a file holds, and its fit."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from magloc_core.model.basics import Array, Notice
from magloc_core.model.qubit import NITROGEN_LABELS
from magloc_core.model.wording import counted, prints_anywhere, with_error
from magloc_core.solve.traces.fitting import Curve, Points, ShapeFit
from magloc_core.solve.traces.odmr import fit_spectrum, transitions_of
from magloc_core.solve.traces.timed import fit_decay, fit_fringes, fit_oscillation

#: The kinds of trace, as the object of a sentence.
TRACE_KINDS = {
    "decoupling": "a decoupling sweep",
    "odmr": "an ODMR spectrum",
    "rabi": "a Rabi oscillation",
    "ramsey": "Ramsey fringes",
    "echo": "the decay of an echo",
}
_KINDS = TRACE_KINDS | {
    "table": "a table of several settings",
    "programs": "pulse programs",
    "unknown": "nothing that MagLoc knows",
}
#: A higher χ² per degree of freedom gets a warning. It is well above 1, since real traces are never
#: quite their model.
_POOR_CHI2 = 3.0
_LONGEST_IN_NS = 5000  # a longer trace is drawn in µs, which keeps the axis's numbers short
_DRAWN_POINTS = 1200  # of a fitted line, so that it looks smooth
_US_PER_NS = 1e-3
_MHZ_PER_GHZ = 1e3


@dataclass(frozen=True, eq=False)
class Inspection:
    """What a file holds. A value that its kind does not have is None, and each value has a twin
    that ends in `_error`.

    Attributes:
        kind: "decoupling", "odmr", "rabi", "ramsey", "echo", "table", "programs" or "unknown".
        lines_MHz: Every resolved ODMR line, in MHz.
        centres_MHz: The same, with hyperfine lines taken together.
        nitrogen: "14N" or "15N", if the lines show it.
        rabi_period_ns: In ns.
        t2_us: In µs, with `t2_exponent`.
        warnings: Each is a `Notice`.
        to_dict(): What the command prints with --json.

    Example:
        print(ml.inspect("tutorial/depth-64.csv").kind)
    """

    kind: str  # "decoupling", "odmr", "rabi", "ramsey", "echo", "table", "programs" or "unknown"
    warnings: tuple[Notice, ...] = ()
    lines_MHz: tuple[float, ...] | None = None  # every resolved one, in rising order
    lines_MHz_error: tuple[float, ...] | None = None
    centres_MHz: tuple[float, ...] | None = None  # with hyperfine lines taken together
    centres_MHz_error: tuple[float, ...] | None = None
    nitrogen: str | None = None  # if the hyperfine lines show it
    rabi_period_ns: float | None = None
    rabi_period_ns_error: float | None = None
    t2_us: float | None = None
    t2_us_error: float | None = None
    t2_exponent: float | None = None
    t2_exponent_error: float | None = None
    details: str = ""  # of a kind that has no values here
    curve: Curve | None = field(default=None, repr=False)  # not a stable interface

    @property
    def summary(self) -> str:
        found = self.details
        if self.lines_MHz is not None:
            lines = ", ".join(map(with_error, self.lines_MHz, self.lines_MHz_error or ()))
            found = f"It has {counted(len(self.lines_MHz), 'line')}, at {lines} MHz."
            found = found if self.lines_MHz else "No line stands out from the noise."
            if self.nitrogen:
                found += f" Their spacing shows {NITROGEN_LABELS[self.nitrogen]}."
        elif self.rabi_period_ns is not None:
            period = with_error(self.rabi_period_ns, self.rabi_period_ns_error or 0)
            found = f"Its period is {period} ns."
        elif self.t2_us is not None and self.t2_exponent is not None:
            t2 = with_error(self.t2_us, self.t2_us_error or 0)
            exponent = with_error(self.t2_exponent, self.t2_exponent_error or 0)
            found = f"T₂ is {t2} µs, with an exponent of {exponent}."
        return f"It holds {_KINDS[self.kind]}. {found}".strip()

    def to_dict(self) -> dict[str, Any]:
        values = {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in vars(self).items()
            if name not in ("curve", "details")
            and (value is not None or (name == "nitrogen" and self.kind == "odmr"))
        }
        return values | {"summary": self.summary, "warnings": [n.to_dict() for n in self.warnings]}

    @prints_anywhere
    def __str__(self) -> str:
        return "\n".join([self.summary, *(f"Warning: {n.message}" for n in self.warnings)])


def curve_of(points: Points, fit: ShapeFit | None, kind: str) -> Curve:
    """The points and the fitted line, ready to plot. Without a fit the line is empty.

    x is in MHz for "odmr", and else in ns. Times are drawn in µs if the last exceeds
    `_LONGEST_IN_NS`. Errors that were only estimated from the scatter are drawn as 0.
    """
    label, scale = (
        ("Time (µs)", _US_PER_NS) if points.x[-1] > _LONGEST_IN_NS else ("Time (ns)", 1.0)
    )
    if kind == "odmr":
        label, scale = "Frequency (MHz)", 1.0
    fine = np.linspace(points.x[0], points.x[-1], _DRAWN_POINTS if fit else 0)
    title, fitted = _KINDS[kind][0].upper() + _KINDS[kind][1:], fit.model(fine) if fit else fine
    error = points.error * points.has_errors
    return Curve(title, label, "Signal", scale * points.x, points.y, error, scale * fine, fitted)


def _numbers(values: Array) -> tuple[float, ...]:
    return tuple(values.tolist())


@np.errstate(all="ignore")
def fitted_as(kind: str, points: Points, fit: ShapeFit | None = None) -> Inspection:
    """The trace fitted as that kind, and the values that follow from the fit.

    - "odmr" gives the lines and the transitions in MHz, and the isotope if the lines show it.
    - "rabi" gives the period 1/f in ns, with the error δf/f².
    - "echo" gives T₂ in µs, and the decay's exponent.
    - "ramsey" gives only a sentence with the frequency. It takes one wave or the hyperfine fringes,
      whichever has the lesser χ².

    x is in MHz for "odmr", and else in ns. `fit` is that kind's, if it has been made, but a
    spectrum is always fitted anew. Except for "ramsey", χ² per degree of freedom above `_POOR_CHI2`
    gets a warning.
    """
    values: dict[str, Any] = {}
    if kind == "odmr":
        spectrum = fit_spectrum(points)
        nitrogen, centres_MHz, errors_MHz = transitions_of(spectrum)
        fit, values["nitrogen"] = spectrum.fit, nitrogen
        values["lines_MHz"], values["lines_MHz_error"] = map(
            _numbers, (spectrum.lines_MHz, spectrum.errors_MHz)
        )
        values["centres_MHz"], values["centres_MHz_error"] = map(
            _numbers, (centres_MHz, errors_MHz)
        )
    elif kind == "rabi":
        fit = fit or fit_oscillation(points)
        frequency_GHz, error_GHz = float(fit.values[0]), float(fit.errors[0])
        values["rabi_period_ns"] = 1 / frequency_GHz
        values["rabi_period_ns_error"] = error_GHz / frequency_GHz**2
    elif kind == "echo":
        fit = fit or fit_decay(points)
        values["t2_us"], values["t2_exponent"] = _numbers(fit.values * (_US_PER_NS, 1))
        values["t2_us_error"], values["t2_exponent_error"] = _numbers(fit.errors * (_US_PER_NS, 1))
    elif kind == "ramsey":
        fit = fit or min(fit_oscillation(points), fit_fringes(points), key=lambda each: each.chi2)
        values["details"] = (
            f"They lie near {_MHZ_PER_GHZ * fit.values[0]:.3g} MHz, and give no depth."
        )
    notices = []
    if fit is not None and fit.reduced_chi2 > _POOR_CHI2 and kind != "ramsey":
        message = (
            f"The fit misses the points by {fit.reduced_chi2**0.5:.1f} times their noise. The "
            "errors include this scatter."
        )
        notices.append(Notice("poor_fit", message))
    return Inspection(kind, tuple(notices), curve=curve_of(points, fit, kind), **values)
