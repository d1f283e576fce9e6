"""The hourly states of a plant and the moves between them: what may happen, apart from how much it burns or earns."""

import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxval._errors import InputError

MAX_STATES = 1000

# An output level, as multiples of (minimum load, maximum load, ramp limit), so that it follows them when they move.
Load = tuple[float, float, float]
OFF, MINIMUM, MAXIMUM = (0.0, 0.0, 0.0), (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)


class Tier(NamedTuple):
    after_hours: int
    hours: int


class Loads(NamedTuple):
    """The levels worth running at. A ramp limit makes the last hour's level part of the state."""

    levels: tuple[Load, ...] = (MINIMUM, MAXIMUM)
    # For each level, those that may follow it; None where any may.
    neighbours: tuple[tuple[int, ...], ...] | None = None
    # The levels of a run's first and last hours.
    ends: tuple[int, ...] = (0, 1)


class Hour(NamedTuple):
    """One move. `heat` and `paid` give the share of each tier's start fuel and start cost that falls in it."""

    target: Hashable
    load: Load = OFF
    heat: Any = 0.0
    paid: Any = 0.0
    starts: int = 0
    stops: int = 0
    ramping: bool = False


class Layout(NamedTuple):
    """The fields of `Hour` for every move. State 0 is idle and cold, and move 0 stays there."""

    source: np.ndarray
    target: np.ndarray
    load: np.ndarray
    heat: np.ndarray
    paid: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    ramping: np.ndarray


def ramp_loads(min_mw: float, max_mw: float, ramp: float) -> Loads:
    """An hour's profit is linear in output, so a best schedule is always a whole number of ramps from some limit."""
    sizes, slack = np.array([min_mw, max_mw, ramp]), 1e-9 * max_mw
    steps = math.floor(max_mw / ramp) + 1
    if (max_mw - min_mw) / ramp > MAX_STATES / 10:
        raise InputError(
            f"ramp_mw_per_hour is {ramp:g}, which needs over 100 hours to reach full load. Is it per minute?"
        )
    first = max(1, math.floor(min_mw / ramp))
    span = range(1, steps - first + 2)
    candidates = [MINIMUM, MAXIMUM, *((1.0, 0.0, k) for k in span), *((0.0, 1.0, -k) for k in span)]
    candidates += [(0.0, 0.0, k) for k in range(1, steps + 1)] if ramp > min_mw else []
    levels: list[Load] = []
    for level in candidates:
        inside = min_mw - slack <= sizes @ level <= max_mw + slack
        if inside and all(abs(sizes @ level - sizes @ other) > slack for other in levels):
            levels.append(level)
    outputs = np.array(levels) @ sizes
    neighbours = tuple(tuple(np.flatnonzero(abs(outputs - output) <= ramp + slack).tolist()) for output in outputs)
    return Loads(tuple(levels), neighbours, tuple(np.flatnonzero(outputs <= max(min_mw, ramp) + slack).tolist()))


@functools.lru_cache(maxsize=32)
def usual_layout(tiers: tuple[Tier, ...], min_up_hours: int, min_down_hours: int, loads: Loads) -> Layout:
    """States count the hours spent idle, starting or running, for as long as the count matters."""
    cold = max(tiers[-1].after_hours, min_down_hours, 1)
    whole = np.eye(len(tiers))

    def run(hours: int, levels: Any, **start: Any) -> Iterator[Hour]:
        for level in levels:
            state = ("running", min(hours, max(min_up_hours, 1)), level if loads.neighbours else None)
            yield Hour(state, loads.levels[level], **start)

    def moves_from(state: Any) -> Iterator[Hour]:
        match state:
            case ("idle", hours):
                yield Hour(("idle", min(hours + 1, cold)))
                tier = max(number for number, tier in enumerate(tiers) if tier.after_hours <= hours)
                takes = tiers[tier].hours
                if hours + takes >= min_down_hours and takes:
                    yield Hour(("starting", 1, tier), heat=whole[tier] / takes, paid=whole[tier], starts=1)
                elif hours >= min_down_hours:
                    yield from run(1, loads.ends, heat=whole[tier], paid=whole[tier], starts=1)
            case ("starting", hours, tier) if hours < tiers[tier].hours:
                yield Hour(("starting", hours + 1, tier), heat=whole[tier] / tiers[tier].hours)
            case ("starting", _, _):
                yield from run(1, loads.ends)
            case ("running", hours, level):
                yield from run(hours + 1, loads.neighbours[level] if loads.neighbours else loads.ends)
                if hours >= min_up_hours and (level is None or level in loads.ends):
                    yield Hour(("idle", 1), stops=1)

    return _explore(("idle", cold), moves_from, len(tiers))


@functools.lru_cache(maxsize=32)
def ladder_layout(tiers: tuple[Tier, ...]) -> Layout:
    """The thesis's temperature ladder (its section 5.1), with a rung for each hour of cooling.

    A start from between two tiers costs a mean of the two, and once begun it runs to its end. If heating could turn
    back, it would cost the difference of two tiers, and a dearer hot start would make it cheaper. The boiler may be
    held at a tier instead. Going between minimum and maximum load takes a ramping hour.
    """
    whole = np.eye(len(tiers))
    rungs = [tier.after_hours for tier in tiers]
    cold, halfway = rungs[-1], (0.5, 0.5, 0.0)

    def starting(hours_left: int) -> Hashable:
        return ("starting", hours_left) if hours_left else "minimum"

    def moves_from(state: Any) -> Iterator[Hour]:
        match state:
            case "maximum":
                yield from (Hour("maximum", MAXIMUM), Hour("minimum", halfway, ramping=True))
            case "minimum":
                yield from (Hour("minimum", MINIMUM), Hour("maximum", halfway, ramping=True), Hour(0, stops=1))
            case ("starting", hours_left):
                yield Hour(starting(hours_left - 1))
            case rung:
                yield Hour(min(rung + 1, cold))
                share = np.array([np.interp(rung, rungs, column) for column in whole])
                hours = math.ceil(share @ [tier.hours for tier in tiers] - 1e-9)
                yield Hour(starting(hours - 1), heat=share, paid=share, starts=1)
                if rung in rungs[:-1]:
                    tier = max(rungs.index(rung), 1)
                    yield Hour(rung, heat=whole[tier] / rungs[tier], paid=whole[tier] / rungs[tier])

    return _explore(cold, moves_from, len(tiers))


def _explore(first: Hashable, moves_from: Callable[[Any], Iterator[Hour]], tiers: int) -> Layout:
    """Number the states that can be reached from `first`."""
    numbers, states, rows = {first: 0}, [first], []
    for source, state in enumerate(states):
        for hour in moves_from(state):
            if numbers.setdefault(hour.target, len(states)) == len(states):
                states.append(hour.target)
            shares = (np.broadcast_to(share, tiers) for share in (hour.heat, hour.paid))
            rows.append((source, numbers[hour.target], hour.load, *shares, hour.starts, hour.stops, hour.ramping))
        if len(states) > MAX_STATES:
            raise InputError(
                f"The plant needs over {MAX_STATES} hourly states. "
                "Shorten min_up_hours, min_down_hours or the last start's after_hours, or raise the ramp limit."
            )
    return Layout(*(np.array(column) for column in zip(*rows, strict=True)))
