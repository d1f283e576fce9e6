"""Reading a market's `[data]` table: its prices alone, or with what drives them."""

import numpy as np
import pandas as pd

from jaxval._errors import InputError, warn
from jaxval._limits import MAX_DAYS, MAX_YEARS
from jaxval.data._load import Step, load_aligned
from jaxval.markets._delivery_days import whole_days
from jaxval.markets.merit_order._tables import MarketData, Wanted


def load_market(data: MarketData, extra: Wanted | None = None) -> pd.DataFrame:
    """Whole days of hourly prices, drivers and `extra` series, for the merit-order model."""
    for name in ("demand", "wind"):
        if name not in data.drivers:
            raise InputError(f"data.{name}: the merit-order model needs this series; add it to the case.")
    return whole_days(_load(data, data.prices | data.drivers | (extra or {}), "hour"))


def load_prices(data: MarketData, step: Step | None = None, extra: Wanted | None = None) -> pd.DataFrame:
    """Prices and `extra` series, for any other model or none. By default they keep the finest of their steps."""
    for name in list(data.drivers)[:1]:
        warn(f'data.{name} and its like were not used: they serve only model.kind = "merit-order".')
    return _load(data, data.prices | (extra or {}), step)


def known_periods(times: pd.DatetimeIndex) -> tuple[np.ndarray, float]:
    """The day of each period, counted from 0, and a period's length in hours."""
    if times.tz is None:
        return np.arange(len(times)), 24.0
    if len(times) < 2:
        raise InputError("data: there is only one price. Give more data.")
    dates = times.tz_localize(None).normalize()
    return np.asarray((dates - dates[0]).days), (times[1] - times[0]) / pd.Timedelta(hours=1)


def _load(data: MarketData, wanted: Wanted, step: Step | None) -> pd.DataFrame:
    frame = load_aligned(wanted, data, step=step)
    if (frame.index[-1] - frame.index[0]).days >= MAX_DAYS:
        raise InputError(f"data: the period is longer than {MAX_YEARS} years. Shorten it by `from` and `to`.")
    return frame
