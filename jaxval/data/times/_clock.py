"""Time zones, and the edges of steps on a clock."""

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd

HOUR = pd.Timedelta(hours=1)
DAY = pd.Timedelta(days=1)
UTC = zoneinfo.ZoneInfo("UTC")


def zone_named(name: str) -> datetime.tzinfo:
    """A zone of the IANA database, or a fixed offset such as "UTC+01:00"."""
    if offset := re.fullmatch(r"(?:UTC|GMT)? ?([+-])(\d{1,2})(?::?(\d\d))?", name, re.IGNORECASE):
        shift = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return datetime.timezone(-shift if offset[1] == "-" else shift)
    return zoneinfo.ZoneInfo(name)


def midnights(days: pd.DatetimeIndex, zone: datetime.tzinfo) -> pd.DatetimeIndex:
    """The instants at which calendar days begin. In some zones the clock changes at midnight."""
    return days.tz_localize(zone, ambiguous=np.ones(len(days), bool), nonexistent="shift_forward")


def midnight(day: datetime.date, zone: datetime.tzinfo) -> pd.Timestamp:
    return midnights(pd.DatetimeIndex([day]), zone)[0]


def edges_over(
    first: pd.Timestamp, last: pd.Timestamp, step: pd.Timedelta, anchor: pd.Timestamp | None = None
) -> pd.DatetimeIndex:
    """The edges of the whole steps that cover the time from `first` to `last`, on their clock or through `anchor`."""
    if step == DAY:
        days = pd.date_range(first.date(), last.date() + datetime.timedelta(days=1))
        edges = midnights(days, first.tz)
    else:
        wall = first.tz_localize(None)
        late = wall - wall.floor(step) if anchor is None else (first - anchor) % step
        edges = pd.date_range(first - late, last + step, freq=step)
    return edges[: edges.searchsorted(last) + 1].as_unit("us")


def ticks(times: pd.DatetimeIndex) -> np.ndarray:
    """Microseconds since 1970."""
    return times.as_unit("us").asi8


def step_name(step: pd.Timedelta) -> str:
    for unit, length in [("day", DAY), ("hour", HOUR), ("minute", HOUR / 60), ("second", HOUR / 3600)]:
        count = step / length
        if count.is_integer():
            return f"{count:.0f} {unit}{'' if count == 1 else 's'}"
    return f"{step.total_seconds():g} seconds"


def spell(time: pd.Timestamp, daily: bool = False) -> str:
    return f"{time:%Y-%m-%d}" if daily else time.isoformat(" ", "minutes")
