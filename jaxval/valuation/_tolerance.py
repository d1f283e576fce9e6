"""Running until a value's relative error is small enough."""

import math
from collections.abc import Callable
from typing import TypeVar

from jaxval._errors import collect_warnings, warn
from jaxval._estimate import Estimate

Result = TypeVar("Result")

MOST_PATHS = 100_000_000
# An error is itself an estimate, and with heavy tails more often low than high.
_MARGIN = 1.2
# A first few paths say little of how many a far smaller error needs.
_MOST_GROWTH = 100


def to_tolerance(
    run: Callable[[int], Result], value_of: Callable[[Result], Estimate], paths: int, tolerance: float
) -> Result:
    """The first run, from so many `paths` up, whose standard error is at most `tolerance` times its value.

    Each run starts afresh, since the quotes are met on its own paths. Only the last one's warnings are given.
    """
    while True:
        with collect_warnings() as warnings:
            result = run(paths)
        value = value_of(result)
        if value.stderr <= tolerance * abs(value.mean):
            break
        # The fewest that could be enough, and the likeliest.
        fewest, likely = (
            paths * (value.stderr / tolerance / size) ** 2 if size else math.inf
            for size in (abs(value.mean) + 2 * value.stderr, abs(value.mean))
        )
        if fewest > MOST_PATHS or paths >= MOST_PATHS:
            warnings.append(
                f"valuation.tolerance = {tolerance:g} was not met: the value is {value} on {paths:,} paths, and would "
                f"need over {max(fewest, MOST_PATHS):.1g}. Raise it, or set valuation.paths yourself."
            )
            break
        paths = 2 * math.ceil(min(_MARGIN * likely, _MOST_GROWTH * paths, MOST_PATHS) / 2)
    for sentence in warnings:
        warn(sentence)
    return result
