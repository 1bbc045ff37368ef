"""Windows shells pass * and ? on as they are."""

import glob
import os
from collections.abc import Iterable


def expanded(names: Iterable[str]) -> list[str]:
    """A name that is a file, or that matches nothing, stays as it is."""
    found: list[str] = []
    for name in names:
        matches = (
            [] if os.path.lexists(name) else glob.glob(name.replace("[", "[[]")) or glob.glob(name)
        )
        found += sorted(matches) or [name]
    return found
