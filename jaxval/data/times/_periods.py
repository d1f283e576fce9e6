"""Intervals that are numbered within their day: hours ending, and settlement periods."""

import dataclasses

import numpy as np
import pandas as pd

from jaxval._errors import InputError
from jaxval.data.times._clock import DAY, HOUR, midnights, zone_named
from jaxval.data.times._timeline import Timeline

_PERIODS_A_DAY = np.array([24, 48, 96, 144, 288])


def place_numbered(rows: pd.DataFrame, timeline: Timeline, zone: str | None, marks: str | None) -> pd.DataFrame:
    """`rows` with `wall` moved from midnight to the interval's start, or else with that `start` in UTC.

    Periods count the time that has passed since midnight. Hours may do so too (1 to 23 on the short day), or may
    follow the clock (no hour 3 on that day).
    """
    chosen = rows.index.to_numpy()
    if timeline.hours is not None and timeline.hours.max() > 25 and timeline.minutes is None:
        # A market that moves to quarter hours may go on calling them hours.
        timeline = dataclasses.replace(timeline, hours=None, periods=timeline.hours)
    if timeline.hours is None:
        assert timeline.periods is not None
        periods = pd.Series(timeline.periods[chosen] - (timeline.periods.min() > 0), rows.index)
        length = DAY / _periods_a_day(rows["wall"], periods + 1)
        return _after_midnight(rows.assign(length=length), periods * length, zone)
    short = _day_lengths(rows["wall"], zone)[1] < DAY
    if short.all() and set(timeline.hours) == set(range(1, 24)):
        marks = "end"
    hours = pd.Series(timeline.hours[chosen] - _first_hour(timeline.hours, marks), rows.index)
    within: pd.Timedelta | np.ndarray = pd.Timedelta(0)
    if timeline.minutes is not None:
        within = timeline.minutes[chosen].astype("timedelta64[m]")
    elif timeline.periods is not None and timeline.periods.max() <= 12 and timeline.periods.min() == 1:
        within = ((timeline.periods[chosen] - 1) * 3600 // timeline.periods.max()).astype("timedelta64[s]")
    elif timeline.periods is not None and timeline.periods.max() > 25:
        return place_numbered(rows, dataclasses.replace(timeline, hours=None), zone, marks)
    elapsed = hours * HOUR + within
    numbers = set(hours[short & rows["value"].notna()])
    if hours.max() >= 24 or set(range(23)) in (numbers, set(hours[short])):
        # A file may count to 25 on the long day, and still follow the clock on the short one.
        if len(skipped := set(range(24)) - numbers) == 1 and 23 in numbers:
            elapsed = elapsed.mask(short & (hours == min(skipped)), DAY) - HOUR * (short & (hours > min(skipped)))
        return _after_midnight(rows, elapsed, zone)
    if zone is None:
        _check_no_short_day(rows["wall"], hours)
    return rows.assign(wall=rows["wall"] + elapsed)


def _first_hour(hours: np.ndarray, marks: str | None) -> int:
    if hours.min() == 0 and hours.max() < 24 and marks == "end":
        return 1
    if hours.min() == 0 or (hours.max() < 24 and marks == "start"):
        return 0
    if hours.max() >= 24 or marks == "end":
        return 1
    raise InputError(
        "the hours are numbered, but with neither a 0 nor a 24 to show where the count begins. "
        'Set stamps = "end" if hour 1 ends at 01:00, or stamps = "start" if it begins then.'
    )


def _periods_a_day(days: pd.Series, numbers: pd.Series) -> pd.Series:
    """Day by day, since a market may move to shorter periods. A day that is cut short follows its neighbours."""
    highest = numbers.groupby(days).max()
    # A day of 23, 24 or 25 hours.
    whole = np.isin(highest.to_numpy()[:, None] * 24 / _PERIODS_A_DAY, [23, 24, 25])
    usual = pd.Series(np.where(whole.any(axis=1), _PERIODS_A_DAY[whole.argmax(axis=1)], np.nan), highest.index)
    if usual.isna().all():
        raise InputError(
            f"periods are numbered up to {highest.max()}, and no day is whole, so their length is unknown. "
            "Give at least one whole day."
        )
    return days.map(usual.cummax().ffill().bfill())


def _day_lengths(days: pd.Series, zone: str | None) -> tuple[pd.Series, pd.Series]:
    codes, distinct = pd.factorize(days)
    begin, end = (
        midnights(pd.DatetimeIndex(distinct) + shift, zone_named(zone or "UTC")).tz_convert(None)[codes]
        for shift in (0 * DAY, DAY)
    )
    return pd.Series(begin, days.index), pd.Series(end - begin, days.index)


def _after_midnight(rows: pd.DataFrame, elapsed: pd.Series, zone: str | None) -> pd.DataFrame:
    begin, length = _day_lengths(rows["wall"], zone)
    beyond = elapsed >= length
    if (wrong := beyond & rows["value"].notna()).any():
        raise InputError(
            f"{rows['wall'][wrong].iloc[0]:%Y-%m-%d} has more periods than fit into that day in {zone or 'UTC'}. "
            'Set `timezone` to the market\'s, such as "Europe/London".'
        )
    if zone is None:
        _check_no_short_day(rows["wall"], elapsed // HOUR)
    return rows.assign(start=(begin + elapsed).mask(beyond))


def _check_no_short_day(days: pd.Series, hours: pd.Series) -> None:
    last = hours.groupby(days).max().iloc[:-1]
    dates = pd.DatetimeIndex(last.index)
    if len(short := dates[(last == 22) & (dates.day_of_week == 6) & dates.month.isin([3, 4, 9, 10])]):
        raise InputError(
            f"{short[0]:%Y-%m-%d} has 23 hours, as on a local clock, but no time zone is named. "
            'Set `timezone` to the market\'s, such as "Europe/Madrid".'
        )
