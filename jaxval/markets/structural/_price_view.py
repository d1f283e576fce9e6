"""What the structural model is moved onto: a case's quotes, and beyond them its long-term view of prices."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxval._errors import warn
from jaxval._estimate import Estimate
from jaxval.markets.forwards._curve import Quote
from jaxval.markets.forwards._periods import period_named
from jaxval.markets.structural._section import PriceViewSection

KEY = "model.price_view"


def with_view(
    quotes: dict[str, list[Quote]], view: PriceViewSection, dates: pd.DatetimeIndex
) -> dict[str, list[Quote]]:
    """A quote that nobody trades for each year of delivery that the view reaches and the quotes do not."""
    quotes = dict(quotes)
    for name, prices in view.given.items():
        traded = quotes.get(name, [])
        last_quoted = max((quote.period.end_time for quote in traded), default=pd.Timestamp.min)
        years = [year for year in _years(prices, dates) if pd.Timestamp(year, 12, 31) > last_quoted]
        if covered := [year for year in prices if pd.Timestamp(int(year), 12, 31) <= last_quoted]:
            warn(f"{KEY}.{name}: the quotes reach past {covered[-1]}, and set the prices up to then in its place.")
        if int(next(iter(prices), 0)) > dates[-1].year:
            warn(f"{KEY}.{name}: it begins after the last day valued, so it moves no price. Add an earlier year.")
        means = _interpolation(prices, years) @ list(prices.values())
        viewed = [
            Quote(f"{KEY}.{name}.{year}", period_named(str(year)), False, float(mean), traded=False)
            for year, mean in zip(years, means, strict=True)
        ]
        quotes[name] = traded + viewed
    return {name: own for name, own in quotes.items() if own}


def view_greeks(greeks: dict[str, Estimate], view: PriceViewSection) -> dict[str, Estimate]:
    """From a Greek to every year's mean, one to each price that the view gives."""
    by_key = {key: greek for key, greek in greeks.items() if not key.startswith(KEY)}
    for name, prices in view.given.items():
        by_year = {int(key[-4:]): greek for key, greek in greeks.items() if key.startswith(f"{KEY}.{name}.")}
        for year, shares in zip(prices, _interpolation(prices, list(by_year)).T, strict=True) if by_year else ():
            parts = [greek * float(share) for greek, share in zip(by_year.values(), shares, strict=True)]
            by_key[f"{KEY}.{name}.{year}"] = sum(parts[1:], parts[0])
    return by_key


def _years(prices: dict[str, float], dates: pd.DatetimeIndex) -> range:
    return range(max(int(next(iter(prices), 9999)), dates[0].year), dates[-1].year + 1)


def _interpolation(prices: dict[str, float], years: list[int]) -> Float[np.ndarray, "year given"]:
    given = list(map(int, prices))
    return np.reshape([np.interp(years, given, row) for row in np.eye(len(given))], (len(given), len(years))).T
