"""Stamps that miss their series' steps: by a few seconds, or by lying between two of them."""

import numpy as np
import pandas as pd

from jaxval._errors import warn
from jaxval.data._words import counted
from jaxval.data.times._clock import DAY, HOUR, step_name, ticks
from jaxval.data.times._lengths import settled_steps

_MINUTE = pd.Timedelta(minutes=1)
# More stamps off the steps than this in a row, or than this share of all, are no accident.
_MOST_IN_A_ROW, _GREATEST_SHARE = 8, 0.25


def on_the_steps(rows: pd.DataFrame) -> pd.DataFrame:
    """`rows` with their `wall` on the minute, and without the stray ones."""
    wall = rows["wall"]
    distinct = pd.DatetimeIndex(np.sort(wall.unique()))
    steps = distinct[1:] - distinct[:-1]
    if len(distinct) < 2 or not _MINUTE <= (usual := steps.median()) < 23 * HOUR:
        return rows
    if not (ticks(distinct) % (usual // pd.Timedelta(1, "us"))).any() and not usual % _MINUTE:
        return rows
    # Loggers stamp a few seconds late, and some providers end an hour at 59:59.
    rounded = wall.dt.round("min") if usual >= 4 * _MINUTE else wall
    stray = (rounded != wall) & rounded.isin(distinct) & ((rounded == wall).mean() > 0.5)
    step = None
    if not (rows["length"] > pd.Timedelta(0)).any():
        between, step = _between_steps(pd.DatetimeIndex(np.unique(rounded)))
        stray |= rounded.isin(between)
    if stray.any():
        warn(
            f"Rows between the regular steps{f' of {step_name(step)}' if step else ''} were left out at "
            f"{counted(wall[stray].nunique(), 'time stamp')}, first {wall[stray].min():%Y-%m-%d %H:%M:%S}."
        )
    if (rounded != wall)[~stray].any():
        warn("The time stamps were rounded to the nearest minute.")
    return rows.assign(wall=rounded)[~stray]


def _between_steps(stamps: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, pd.Timedelta | None]:
    if len(stamps) < 5:
        return stamps[:0], None
    times = ticks(stamps)
    sizes, _, settled = settled_steps(np.diff(times))
    step = int(np.gcd.reduce(sizes[settled]))
    phases, counts = np.unique(times % step, return_counts=True)
    off = times % step != phases[counts.argmax()]
    longest_run = np.diff(np.flatnonzero(np.concatenate([[True], ~off, [True]]))).max() - 1
    length = pd.Timedelta(step, "us")
    if DAY % length or length >= DAY or off.mean() > _GREATEST_SHARE or longest_run > _MOST_IN_A_ROW:
        return stamps[:0], None
    return stamps[off], length
