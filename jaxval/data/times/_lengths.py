"""How long each interval lasts: what tells a change of resolution from a gap."""

import numpy as np
import pandas as pd

from jaxval._errors import InputError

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
    begins = np.flatnonzero(np.diff(steps, prepend=0))
    sizes, counts = steps[begins], np.diff(begins, append=len(steps))
    distinct, frequency = np.unique(steps, return_counts=True)
    usual = distinct[frequency.argmax()]
    at_an_end = np.isin(np.arange(len(counts)), [0, len(counts) - 1]) & (counts >= 3)
    settled = (sizes == usual) | (np.isin(sizes, _MARKET_STEPS) & ((counts >= _SETTLED) | at_an_end))
    resolution = pd.Series(np.where(settled, sizes, np.nan)).ffill().bfill().to_numpy().astype(np.int64)
    lengths = np.minimum(steps, np.repeat(resolution, counts))
    lengths = np.append(lengths, lengths[-1])
    if stated is None:
        return lengths
    # Providers get ends wrong when the clock changes, so a stated length counts only if it is seen to fit elsewhere.
    room = np.append(steps, stated[-1])
    fitting = np.isin(stated, stated[:-1][stated[:-1] == steps]) & (stated <= room)
    return np.where(fitting, stated, lengths)


def calendar_ends(days: pd.DatetimeIndex, marks_end: bool) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The starts and ends of the days, weeks, months, quarters or years that sorted distinct dates stand for."""
    day = pd.Timedelta(days=1)
    if len(days) > 1 and (days.is_month_start.all() or (days.is_month_end.all() and len(days) > 2)):
        months = int(np.gcd.reduce(np.diff(days.year * 12 + days.month)))
        span = pd.DateOffset(months=months if months in (3, 12) else 1)
        return (days, days + span) if days.is_month_start.all() else (days + day - span, days + day)
    steps = (days[1:] - days[:-1]).days
    if len(days) > 3 and np.gcd.reduce(steps) == 7:
        return (days - 6 * day, days + day) if marks_end else (days, days + 7 * day)
    return days, days + day
