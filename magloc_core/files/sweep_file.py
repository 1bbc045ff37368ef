"""τ sweeps: plain tables, and qudi's pulsed measurement files, old and new."""

import re
from typing import Any

import numpy as np

from magloc_core.files.columns import HZ_PER_UNIT, heading_of
from magloc_core.files.grid import Grid
from magloc_core.files.numbers import parse_number
from magloc_core.files.options import AmbiguousInput
from magloc_core.files.tables import coherence_code, counts, has_values, says_simulated, tau_ns
from magloc_core.model.basics import Array, InputError, Notice
from magloc_core.model.measurements import COHERENCES, Sweep
from magloc_core.model.setup import MAX_PULSES
from magloc_core.model.wording import counted

_MICROWAVE_HZ = 2e8  # 1/(2τ) this high would need τ below 2.5 ns
_ROLES = ("tau", "value", "value2", "error", "error2")
_BOUNDS = {"field": (1, 10**6), "pulses": (1, MAX_PULSES), "detuned_qubit": (0, 2)}


def _is_qudi(grid: Grid) -> bool:
    return (
        re.search(
            r"Saved Data from the class|END HEADER|Controlled variable",
            grid.preamble,
            re.IGNORECASE,
        )
        is not None
    )


def _roles(grid: Grid) -> dict[str, int]:
    """Which column is which: by heading where that is clear, else by qudi's order."""
    if not _is_qudi(grid) or grid.index("error2") is not None:
        found = {role: grid.index(role) for role in _ROLES}
        if found["value"] is None:
            found["value"] = grid.index("coherence")
        named = {role: index for role, index in found.items() if index is not None}
        unnamed = [i for i, heading in enumerate(grid.headings) if heading.name is None]
        if "tau" in named and "value" not in named and len(unnamed) == 1:
            named["value"] = unnamed[0]
        if "tau" in named and "value" in named:
            return {
                r: i
                for r, i in named.items()
                if r in ("tau", "value") or has_values(grid, grid.headings[i].name or "")
            }
        if named.get("tau", 0) != 0:
            raise InputError("does not say which column is the signal; call it 'signal'")
    match len(grid.columns):
        case 2:
            return {"tau": 0, "value": 1}
        case 3:
            return {"tau": 0, "value": 1, "value2" if _alternates(grid) else "error": 2}
        case 5 if _is_qudi(grid) or not grid.headings[0].text:
            return dict(zip(_ROLES, range(5), strict=True))
    raise InputError(
        "is not a table that MagLoc knows. It needs a header with field, eta_11, …; or with field, "
        "coherence, pulses, …; or, for a sweep, with tau_ns, signal and optionally error"
    )


def _alternates(grid: Grid) -> bool:
    if flag := re.search(r"alternating\W+(true|false)", grid.preamble, re.IGNORECASE):
        return flag[1].lower() == "true"
    if grid.headings[2].name in ("value2", "error"):
        return grid.headings[2].name == "value2"
    if grid.options.third_column is None:
        raise AmbiguousInput(
            "its third column could be an error or an alternating trace", "third_column"
        )
    return grid.options.third_column == "alternating"


def _axis_ns(grid: Grid, index: int) -> Array:
    heading = grid.headings[index]
    if stated := re.search(r"column_headers\s*[=:]\s*['\"(\[]*(.*?)(;;|['\"])", grid.preamble):
        heading = heading_of(stated[1])
    if heading.unit not in HZ_PER_UNIT:
        if grid.options.tau_convention == "frequency":
            raise InputError(
                "its axis is not in Hz, kHz or MHz, so it cannot be the frequency 1/(2τ)"
            )
        tau = tau_ns(grid, index, heading.unit)
        grid.require(index, (tau >= 0) & (tau < 1e12), "must be a τ from 0 to 1,000 s")
        return tau
    frequency = grid.numbers(index) * HZ_PER_UNIT[heading.unit]
    if frequency.max() > _MICROWAVE_HZ:
        raise InputError(
            f"its axis is a microwave frequency, up to {frequency.max() / 1e9:.3g} GHz, "
            "as in ODMR; "
            "a dip fit needs a sweep of the pulse spacing τ"
        )
    if grid.options.tau_convention != "frequency":
        choice = {"frequency": "It is 1/(2τ), as qudi's xy8_freq saves it"}
        raise AmbiguousInput(
            "its axis is a frequency, which may or may not be 1/(2τ)", "tau_convention", choice
        )
    grid.require(index, frequency > 1e-3, "must be a frequency above 0")
    return 0.5e9 / frequency


def _stated_facts(grid: Grid) -> dict[str, Any]:
    """From comment lines such as '# pulses: 32'. qudi's own keys mean other things."""
    facts: dict[str, Any] = {}
    pattern = (
        r'^[#%/" \t]*(field|coherence|pulses|shift_deg|detuned_qubit)'
        r'[ \t]*[:=][ \t,;]*([^\s;"]+?)[,;" \t]*$'
    )
    for key, text in re.findall(pattern, grid.preamble, re.IGNORECASE | re.MULTILINE):
        key = key.lower()
        try:
            facts[key] = (
                COHERENCES[coherence_code(text)] if key == "coherence" else parse_number(text)
            )
            if key in _BOUNDS:
                low, high = _BOUNDS[key]
                if facts[key] != int(facts[key]) or not low <= facts[key] <= high:
                    raise InputError(f"'{text}' must be a whole number from {low:,} to {high:,}")
                facts[key] = int(facts[key])
        except InputError as error:
            raise error.at(f"the comment '{key}'") from None
    if order := re.search(r"xy8_order\W+(\d{1,4})\b", grid.preamble):
        facts["suggested_pulses"] = 8 * int(order[1])
    return facts


def read_sweep_grid(grid: Grid, origin: str) -> Sweep:
    roles = _roles(grid)
    tau = _axis_ns(grid, roles["tau"])
    values = {
        role: grid.numbers(i) * grid.headings[i].scale()
        for role, i in roles.items()
        if role != "tau"
    }
    value, notices = values["value"], []
    if "value2" in values:
        value = value - values["value2"]
    elif grid.options.zero_level is not None:
        value = value - grid.options.zero_level
    if ("value2" in values or grid.options.zero_level is not None) and value.sum() < 0:
        value = -value  # which trace is the brighter depends on the last pulse's phase
    off = counts(grid, "use", 0, 1, default=1) == 0
    error = None
    if spreads := [role for role in ("error", "error2") if role in values and values[role].any()]:
        for role in spreads:
            grid.require(roles[role], values[role] >= 0, "must not be negative, as an error")
        error = np.hypot(values[spreads[0]], values[spreads[-1]] * ("value2" in values))
        if (uncounted := np.any([values[role] == 0 for role in spreads], axis=0) & ~off).any():
            message = (
                "Switched off for an error of 0, which means no counts: "
                f"{counted(int(uncounted.sum()), 'point')}."
            )
            notices.append(Notice("missing_counts", message))
            off |= uncounted
        error = np.where(error > 0, error, error.max())
    zero_unknown = _is_qudi(grid) and "value2" not in values and grid.options.zero_level is None
    return Sweep(
        tau_ns=tau,
        value=value,
        error=error,
        origin=origin,
        simulated=says_simulated(grid),
        notices=tuple(notices),
        rows_off=frozenset(np.flatnonzero(off).tolist()),
        zero_unknown=zero_unknown,
        **_stated_facts(grid),
    )
