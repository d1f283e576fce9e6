"""The `[forwards]` table of a case."""

import math
import numbers
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pandas as pd
from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from jaxval._errors import InputError
from jaxval._schema import Section, validate
from jaxval.markets.forwards._periods import period_named
from jaxval.markets.forwards._quote_file import QuoteFile, read_quotes

PEAK = "_peak"
_MAX_QUOTES = 2000
_OF_FILE = tuple(QuoteFile.model_fields)


def _of_file(table: Mapping[str, Any]) -> dict[str, Any]:
    return {key: table[key] for key in _OF_FILE if key in table}


def _check_quotes(table: Any, info: ValidationInfo) -> Any:
    if not isinstance(table, Mapping | pd.Series):
        raise ValueError('must be a table such as { 2025 = 80.0, 2025-Q1 = 95.0 } or { file = "quotes.csv" }.')
    quotes = {str(name): price for name, price in table.items()}
    for name, price in quotes.items():
        if name not in _OF_FILE:
            period_named(name)
            if isinstance(price, bool) or not isinstance(price, numbers.Real) or not math.isfinite(price):
                raise ValueError(f"the quote for {name} must be a number, but is {price!r:.40}.")
            quotes[name] = float(price)
    if of_file := _of_file(quotes):
        source = validate(QuoteFile, of_file, (info.context or {}).get("folder", Path()))
        quotes |= source.model_dump(exclude_unset=True)
    return quotes


# Prices by delivery period, and perhaps the keys of a `QuoteFile` that holds more of them.
Quotes = Annotated[dict[str, Any], BeforeValidator(_check_quotes)]


class ForwardsSection(Section):
    """Today's forward prices, onto which the model's expected prices are moved."""

    power: Quotes | None = None
    """Base-load prices per MWh by period, as in { 2025 = 80.0, 2025-Q1 = 95.0, 2025-04 = 70.0, 2025-04-05 = 61.5 },
    or { file = "quotes.csv", column = "base" }. A quote beside `file` replaces the file's."""
    power_peak: Quotes | None = None
    """The same for peak hours. Only an hourly model has them."""
    peak_hours: tuple[Annotated[int, Field(ge=0, le=23)], Annotated[int, Field(ge=1, le=24)]] = (8, 20)
    """The local hours at which the peak begins and ends, Monday to Friday."""
    adjustment: Literal["additive", "proportional"] | None = None
    """Whether prices are shifted or scaled. By default daily prices are scaled, if that keeps their sign."""

    @model_validator(mode="after")
    def _check_table(self) -> Self:
        if self.peak_hours[0] >= self.peak_hours[1]:
            raise ValueError(f"peak_hours must begin before they end, as in [8, 20], but are {list(self.peak_hours)}.")
        if not self.tables:
            raise ValueError("there is no quote. Add some, as in power = { 2025 = 80.0 }, or remove the table.")
        return self

    @property
    def tables(self) -> dict[str, dict[str, Any]]:
        return {name: table for name, table in self if isinstance(table, dict) and table}

    def loaded(self) -> Self:
        """The same table with every file's quotes written out."""
        tables = {}
        for name, table in self.tables.items():
            own = {period: price for period, price in table.items() if period not in _OF_FILE}
            read = read_quotes(QuoteFile(**_of_file(table)), name) if "file" in table else {}
            replaced = set(map(period_named, own))
            tables[name] = {
                period: price for period, price in read.items() if period_named(period) not in replaced
            } | own
            if len(tables[name]) > _MAX_QUOTES:
                raise InputError(
                    f"forwards.{name}: {len(tables[name]):,} quotes are more than the limit of {_MAX_QUOTES:,}. "
                    "Quote months in place of distant days."
                )
        return self.model_copy(update=tables)


class FuelForwardsSection(ForwardsSection):
    """Today's forward prices of power and fuels, onto which the model's expected prices are moved."""

    gas: Quotes | None = None
    """Gas prices per MWh by period, written as for `power`."""
    carbon: Quotes | None = None
    """Carbon prices per tonne by period, written as for `power`."""
