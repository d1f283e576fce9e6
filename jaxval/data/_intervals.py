"""Values that each hold over an interval of time, and their means over other intervals."""

import dataclasses
import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxval.data.times._clock import midnights, ticks


@dataclass(frozen=True)
class Intervals:
    """Sorted intervals that do not overlap. Calendar days have no zone; a missing value is NaN."""

    starts: pd.DatetimeIndex
    ends: pd.DatetimeIndex
    values: np.ndarray
    unit: str | None = None
    # False where nothing named a clock, and UTC stands in for it.
    zoned: bool = True
    # Which end of its interval a stamp in the file marked.
    marks: str = "start"

    @property
    def daily(self) -> bool:
        return self.starts.tz is None

    def on_clock(self, zone: datetime.tzinfo) -> "Intervals":
        starts, ends = (midnights(t, zone) if self.daily else t.tz_convert(zone) for t in (self.starts, self.ends))
        return dataclasses.replace(self, starts=starts, ends=ends)

    def known(self) -> "Intervals":
        has = ~np.isnan(self.values)
        return dataclasses.replace(self, starts=self.starts[has], ends=self.ends[has], values=self.values[has])


@dataclass(frozen=True)
class Resampled:
    values: np.ndarray
    # The share of each step that data covers, before and after gaps were filled.
    observed: np.ndarray
    covered: np.ndarray


def resample(
    known: Intervals, edges: pd.DatetimeIndex, *, holds_energy: bool, as_energy: bool, fill_until: pd.Timestamp | None
) -> Resampled:
    """The time-weighted mean, or with `as_energy` the integral over hours, in each step between `edges`.

    Time is cut at every edge of either kind, so uneven intervals and days of 23 or 25 hours need no special case.
    """
    starts, ends, bounds = ticks(known.starts), ticks(known.ends), ticks(edges)
    cuts = np.sort(np.concatenate([bounds, starts, ends]), kind="stable")
    cuts = cuts[(cuts >= bounds[0]) & (cuts <= bounds[-1]) & (np.diff(cuts, prepend=cuts[0] - 1) > 0)]
    begin, length = cuts[:-1], np.diff(cuts)
    source = np.searchsorted(starts, begin, side="right") - 1
    step = np.searchsorted(bounds, begin, side="right") - 1
    observed = (source >= 0) & (begin < ends[source])
    usable = observed if fill_until is None else (source >= 0) & (begin < ticks(pd.DatetimeIndex([fill_until]))[0])

    def total(weights: np.ndarray) -> np.ndarray:
        return np.bincount(step, weights, minlength=len(bounds) - 1)

    spans, covered = np.diff(bounds), total(length * usable)
    hour = 3.6e9
    # One factor for each piece, which is exactly 1 where nothing is resampled.
    factor = (spans[step] if as_energy else hour) / ((ends - starts)[source] if holds_energy else hour)
    weights = length * usable / np.maximum(covered[step], 1) * factor
    values = np.where(covered > 0, total(known.values[source] * weights), np.nan)
    return Resampled(values, total(length * observed) / spans, covered / spans)
