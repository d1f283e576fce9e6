"""Delivery days: their discount, their months, and their 25 slots, of which the first 23, 24 or 25 are hours."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxval._errors import InputError, warn
from jaxval.processes.merit_order._sarima import DAY_SLOTS


@dataclass(frozen=True)
class DeliveryDays:
    """The whole local days of an hourly index."""

    hours: pd.DatetimeIndex

    @cached_property
    def _hours_a_day(self) -> pd.Series:
        return pd.Series(self.hours.tz_localize(None).normalize()).value_counts().sort_index()

    @property
    def dates(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(self._hours_a_day.index)

    @cached_property
    def real(self) -> np.ndarray:
        """Which slots are hours, with the axes (day, slot). `padded[real]` is the hourly series again."""
        return np.arange(DAY_SLOTS) < self._hours_a_day.to_numpy()[:, None]

    def padded(self, hourly: Any, fill: float = 0) -> np.ndarray:
        """An array with a leading axis of hours, given the axes (day, slot) instead."""
        hourly = np.asarray(hourly)
        days = np.full(self.real.shape + hourly.shape[1:], fill, dtype=hourly.dtype)
        days[self.real] = hourly
        return days


def whole_days(frame: pd.DataFrame) -> pd.DataFrame:
    """An hourly table without the parts of a day at either end."""
    hour = pd.Timedelta(hours=1)
    dates = frame.index.date
    kept = frame[(dates != (frame.index[0] - hour).date()) & (dates != (frame.index[-1] + hour).date())]
    if kept.empty:
        raise InputError("data: the series share no whole day. Give more data, or check data.timezone.")
    if len(kept) < len(frame):
        warn(f"Only whole days were used, {kept.index[0]:%Y-%m-%d} to {kept.index[-1]:%Y-%m-%d}.")
    return kept


def discount_factors(rate: float, day: np.ndarray) -> np.ndarray:
    """`day` is counted from 0, which is delivery day 1."""
    return np.exp(-rate * (day + 1) / 365)


def months_of(times: pd.DatetimeIndex) -> tuple[list[str], np.ndarray]:
    """The months' names, and which of `times` lie in each, with the axes (month, time)."""
    numbers, months = pd.factorize(times.tz_localize(None).to_period("M"))
    return [str(month) for month in months], (np.arange(len(months))[:, None] == numbers).astype(float)
