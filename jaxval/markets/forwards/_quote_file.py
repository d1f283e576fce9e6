"""A file of forward quotes: a header, a column of delivery periods, and one or more columns of prices."""

import csv
import io
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from jaxval._errors import InputError, warn
from jaxval._schema import CasePath, Section
from jaxval.data._numbers import holds_numbers, is_number, read_numbers
from jaxval.data._read import speaking_of
from jaxval.data._spec import Label
from jaxval.data._words import matches
from jaxval.data.files._encoding import decode
from jaxval.data.files._opening import file_content, files_named
from jaxval.data.files._sheets import cell_text
from jaxval.data.files._table import Table, distinct_names, listed
from jaxval.markets.forwards._periods import period_named, spelt

_MAX_BYTES_OR_CELLS = 4 * 1024**2
_LAYOUT = "Give a header such as period,power and then lines such as 2025-Q2,81.5."


class QuoteFile(Section):
    """The keys of a table of quotes that say where more of them are. Each means what it does for a series."""

    file: CasePath
    column: Label | None = None
    decimal: Literal[".", ","] | None = None
    missing: list[float | str] = Field(default_factory=list)


def read_quotes(source: QuoteFile, commodity: str) -> dict[str, float]:
    """The prices in `column`: by default the only one, or the one named after `commodity`. Blank cells are no quote."""
    quotes: dict[str, float] = {}
    with speaking_of(f"forwards.{commodity}: {source.file.name}"):
        for path in files_named(source.file):
            table, periods = _table(file_content(path), source.column or commodity)
            column = _price_column(table, periods, source.column, commodity)
            prices, names = read_numbers(table, column, source.decimal, source.missing), table.columns[periods]
            for row in np.flatnonzero(~np.isnan(prices)):
                try:
                    name = spelt(period_named(names.iloc[row]))
                except ValueError as error:
                    raise InputError(f"{table.row(row)}: {error}") from None
                if quotes.setdefault(name, float(prices[row])) != prices[row]:
                    raise InputError(f"{table.row(row)} quotes {name} again, at another price. Keep one of the two.")
            if len(marked := names[np.isnan(prices) & (table.columns[column] != "")]):
                warn(f"the price is marked as missing for {listed(list(marked))}, so there is no such quote.")
        if not quotes:
            raise InputError(f"it holds no price. {_LAYOUT}")
        _check_first_days(quotes)
    return quotes


def _check_first_days(quotes: dict[str, float]) -> None:
    """A spreadsheet turns Apr-25 into the first of April, which would quote one day and leave the month out."""
    days = {period for period in map(period_named, quotes) if period.freqstr == "D"}
    if lone := sorted(spelt(day) for day in days if day.day == 1 and not {day - 1, day + 1} & days):
        remedy = f"For a whole month write {lone[0][:7]}, as text; a single day may be quoted in the case itself."
        if len(lone) > 1:
            raise InputError(f"{listed(lone)} are single days, but look like the starts of longer periods. {remedy}")
        warn(f"{lone[0]} was read as a single day. {remedy}")


def _is_period(cell: str) -> bool:
    try:
        return period_named(cell) is not None
    except ValueError:
        return False


def _price_column(table: Table, periods: int, column: str | None, commodity: str) -> int:
    if column is not None:
        return table.find(column)
    numeric = [place for place, cells in enumerate(table.columns) if place != periods and holds_numbers(cells)]
    named = [place for place in matches(commodity, table.names, table.encoding) if place != periods]
    for found in (named, numeric):
        if len(found) == 1:
            return found[0]
    raise InputError(f"it is not clear which of {listed(table.names)} holds the prices. Name it by `column`.")


def _table(content: bytes, wanted: str) -> tuple[Table, int]:
    """The table under any titles, and its column of periods. Of several headers, one that names `wanted` counts."""
    rows, separator, encoding = _rows(content)
    widest = max(map(len, rows), default=0)
    _check_size(widest * len(rows))
    padded = [row + [""] * (widest - len(row)) for row in rows]
    frame = pd.DataFrame(padded, range(1, len(rows) + 1)).astype("str").map(str.strip)
    quoted = np.flatnonzero([_is_quote(row) for row in frame.to_numpy().tolist()])
    if not len(quoted):
        raise InputError(f"no line has both a delivery period and a price. {_LAYOUT}")
    periods = _period_column(frame.iloc[quoted])
    dated, numeric = frame[periods].map(_is_period).astype(bool), frame.map(is_number).astype(bool)
    first = frame.index[quoted[dated.iloc[quoted].argmax()]]
    priced = numeric.drop(columns=periods).any(axis="columns") & (frame[periods] != "")
    above = frame[(frame.index < first) & ~dated & ~priced & (frame != "").any(axis="columns")]
    if above.empty:
        raise InputError(f"it has no header. {_LAYOUT}")
    header = max(above.index, key=lambda n: (bool(matches(wanted, rows[n - 1], encoding)), sum(above.loc[n] != ""), n))
    # Lines between the header and the prices hold units or notes.
    body = frame[(frame.index > header) & ((frame.index >= first) | priced | dated)]
    width = len(rows[header - 1])
    if len(long := body.index[(body.iloc[:, width:] != "").any(axis="columns")]):
        raise InputError(f"line {long[0]} has more cells than the header. Write prices with a decimal point.")
    names = distinct_names(rows[header - 1])
    return Table(names, [body[place] for place in range(width)], [""] * width, "", separator, encoding), periods


def _is_quote(row: list[str]) -> bool:
    numbers = {place for place, cell in enumerate(row) if is_number(cell.strip())}
    return any(numbers - {place} and _is_period(cell) for place, cell in enumerate(row))


def _period_column(quotes: pd.DataFrame) -> int:
    """The one with the most distinct periods. A trading date repeats, and a first or last day is only ever a day."""
    found = {place: {period_named(cell) for cell in quotes[place] if _is_period(cell)} for place in quotes}
    scores = {place: (len(own), any(period.freqstr != "D" for period in own)) for place, own in found.items()}
    best, *tied = (place for place, score in scores.items() if score == max(scores.values()))
    if not scores[best][1] and any(found[place] != found[best] for place in tied):
        raise InputError(
            f"columns {best + 1} and {tied[0] + 1} both hold days, so the delivery period is not clear. "
            "Name each period in one column, as in 2025-Q2 or 2025-04-05."
        )
    return best


def _check_size(size: int) -> None:
    if size > _MAX_BYTES_OR_CELLS:
        raise InputError("it is too large to be one day's quotes. Keep only the latest.")


def _rows(content: bytes) -> tuple[list[list[str]], str | None, str | None]:
    """The cells of each line, and the separator and the encoding of a text."""
    _check_size(len(content))
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _first_sheet(content), None, None
    text, encoding = decode(content)
    lines = ["" if line.startswith("#") else line for line in text.splitlines()]
    try:
        readings = {mark: list(csv.reader(lines, delimiter=mark)) for mark in ";\t|,"}
    except csv.Error as error:
        raise InputError(f"it is not delimited text ({error}). {_LAYOUT}") from None
    separator = max(readings, key=lambda mark: sum(map(_is_quote, readings[mark])))
    return readings[separator], separator, encoding


def _first_sheet(content: bytes) -> list[list[str]]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        sheet = CalamineWorkbook.from_filelike(io.BytesIO(content)).get_sheet_by_index(0)
    except CalamineError as error:
        raise InputError(f"the workbook cannot be read ({error}). Save it as CSV.") from None
    return [list(map(cell_text, row)) for row in sheet.to_python(skip_empty_area=False)]
