"""Bisection on a condition.

It is not SciPy's, because SciPy takes 0.7 s to import, which would slow the start or a drag.
"""

from collections.abc import Callable


def least_sufficient(
    is_sufficient: Callable[[float], bool], low: float, high: float, halvings: int
) -> float:
    """The least x from `low` to `high` that is sufficient, if every larger x is so too.

    The result is too large by at most (high − low) / 2^halvings. It is `high` if nothing suffices.
    """
    for _ in range(halvings):
        middle = (low + high) / 2
        if is_sufficient(middle):
            high = middle
        else:
            low = middle
    return high
