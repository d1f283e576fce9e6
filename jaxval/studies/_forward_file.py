"""A file of forward quotes: a header, a column of delivery periods, and one or more columns of prices."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd

from jaxval._errors import InputError
from jaxval.data._encoding import decode
from jaxval.data._files import file_content, files_named
from jaxval.data._numbers import holds_numbers, read_numbers
from jaxval.data._sheets import cell_text
from jaxval.data._table import Table, distinct_names, listed
from jaxval.data._words import matches
from jaxval.studies._forward_periods import period_named, spelt

_LAYOUT = "Give a header such as period,power and then lines such as 2025-Q2,81.5."


def read_quotes(file: Path, column: str | None, commodity: str) -> dict[str, float]:
    """The prices in `column`: by default the only one, or the one named after `commodity`. Blank cells are no quote."""
    quotes: dict[str, float] = {}
    try:
        for path in files_named(file):
            table = _table(file_content(path))
            periods = max(range(len(table.names)), key=lambda place: sum(map(_is_period, table.columns[place][:50])))
            prices = read_numbers(table, _price_column(table, periods, column, commodity))
            for row in np.flatnonzero(~np.isnan(prices)):
                try:
                    name = spelt(period_named(table.columns[periods].iloc[row]))
                except ValueError as error:
                    raise InputError(f"{table.row(row)}: {error}") from None
                if quotes.setdefault(name, float(prices[row])) != prices[row]:
                    raise InputError(f"{table.row(row)} quotes {name} again, at another price. Keep one of the two.")
        if not quotes:
            raise InputError(f"it holds no price. {_LAYOUT}")
    except InputError as error:
        raise InputError(f"forwards.{commodity}: {file.name}: {error}") from None
    return quotes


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


def _table(content: bytes) -> Table:
    separator = encoding = None
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        rows = _first_sheet(content)
    else:
        text, encoding = decode(content)
        lines = ["" if line.startswith("#") else line for line in text.splitlines()]
        header = next(filter(str.strip, lines), "")
        separator = next((mark for mark in ";\t,|" if mark in header), ",")
        try:
            rows = list(csv.reader(lines, delimiter=separator))
        except csv.Error as error:
            raise InputError(f"it is not delimited text ({error}). {_LAYOUT}") from None
    filled = {number: [cell.strip() for cell in row] for number, row in enumerate(rows, 1) if "".join(row).strip()}
    names = filled.pop(min(filled)) if filled else []
    if len(names) < 2 or not filled or _is_period(names[0]):
        raise InputError(f"it is not a table of quotes. {_LAYOUT}")
    if long := [number for number, row in filled.items() if any(row[len(names) :])]:
        raise InputError(f"line {long[0]} has more cells than the header. Write prices with a decimal point.")
    frame = pd.DataFrame.from_dict(filled, orient="index").reindex(columns=range(len(names))).fillna("").astype("str")
    return Table(distinct_names(names), [frame[place] for place in frame], [""] * len(names), "", separator, encoding)


def _first_sheet(content: bytes) -> list[list[str]]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        sheet = CalamineWorkbook.from_filelike(io.BytesIO(content)).get_sheet_by_index(0)
    except CalamineError as error:
        raise InputError(f"the workbook cannot be read ({error}). Save it as CSV.") from None
    return [list(map(cell_text, row)) for row in sheet.to_python()]
