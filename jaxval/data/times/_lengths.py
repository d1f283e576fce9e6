"""How long each interval lasts: what tells a change of resolution from a gap."""

import numpy as np
import pandas as pd

from jaxval._errors import InputError, warn

_MINUTE = 60_000_000
_MARKET_STEPS = np.array([1, 5, 10, 15, 30, 60]) * _MINUTE
# This many equal steps in a row are a resolution, where fewer are gaps. At either end of a file three are enough.
_SETTLED = 12


def lengths_after(starts: np.ndarray, stated: np.ndarray | None = None) -> np.ndarray:
    """Microseconds, for sorted distinct starts. `stated` lengths are 0 where unknown, and are not trusted blindly."""
    if len(starts) == 1:
        if stated is None or stated[0] <= 0:
            raise InputError("there is only one time stamp, so its step is unknown. Give a longer series.")
        return stated
    steps = np.diff(starts)
    sizes, counts, settled = settled_steps(steps)
    resolution = pd.Series(np.where(settled, sizes, np.nan)).ffill().bfill().to_numpy().astype(np.int64)
    lengths = np.minimum(steps, np.repeat(resolution, counts))
    lengths = np.append(lengths, lengths[-1])
    if stated is None:
        return lengths
    # Providers get ends wrong when the clock changes, so a stated length must fit elsewhere, or be every row's.
    room = np.append(steps, stated[-1])
    fitting = np.isin(stated, stated[:-1][stated[:-1] == steps]) | (
        (stated == stated[0]).all() and stated[0] in _MARKET_STEPS
    )
    return np.where(fitting & (stated <= room), stated, lengths)


def settled_steps(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each run of equal steps: their size, their number, and whether they are a resolution."""
    begins = np.flatnonzero(np.diff(steps, prepend=0))
    sizes, counts = steps[begins], np.diff(begins, append=len(steps))
    distinct, frequency = np.unique(steps, return_counts=True)
    usual = distinct[frequency.argmax()]
    at_an_end = np.isin(np.arange(len(counts)), [0, len(counts) - 1]) & (counts >= 3)
    return sizes, counts, (sizes == usual) | (np.isin(sizes, _MARKET_STEPS) & ((counts >= _SETTLED) | at_an_end))


def calendar_ends(days: pd.DatetimeIndex, marks: str | None) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The starts and ends of the days, weeks, months, quarters or years that sorted distinct dates stand for."""
    day = pd.Timedelta(days=1)
    # The EIA dates a month by its 15th.
    if len(days) > 2 and (days.day == 15).all():
        days = days - 14 * day
    if len(days) > 1 and (days.is_month_start.all() or (days.is_month_end.all() and len(days) > 2)):
        months = int(np.gcd.reduce(np.diff(days.year * 12 + days.month)))
        span = pd.DateOffset(months=months if months in (3, 12) else 1)
        return (days, days + span) if days.is_month_start.all() else (days + day - span, days + day)
    steps = (days[1:] - days[:-1]).days
    if len(days) > 3 and np.gcd.reduce(steps) == 7:
        starts = days - {"start": 0, "middle": 3, "end": 6}[marks or _end_of_week(days[0])] * day
        return starts, starts + 7 * day
    return days, days + day


def _end_of_week(day: pd.Timestamp) -> str:
    """Which end of its week a date marks, where the file does not say. A Monday opens it."""
    marks, other = ("end", "start") if day.day_of_week >= 4 else ("start", "end")
    if day.day_of_week:
        warn(
            f"Weekly dates may be the starts or the ends of their weeks. These are {day.day_name()}s, and each was "
            f'read as its week\'s {marks}. Set stamps = "{marks}" to confirm that, or stamps = "{other}".'
        )
    return marks
