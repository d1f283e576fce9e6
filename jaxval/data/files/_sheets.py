"""A sheet of a workbook as a table."""

import datetime
from typing import Any

import pandas as pd

from jaxval.data.files._header import HEAD_ROWS, NoTableError, find_header, table_under
from jaxval.data.files._labels import RowLabels
from jaxval.data.files._table import Table


def table_of_sheet(sheet: Any, labels: RowLabels) -> Table:
    rows = sheet.to_python(skip_empty_area=False)
    header = find_header([[cell_text(cell) for cell in row] for row in rows[:HEAD_ROWS]], labels)
    if header is None:
        raise NoTableError(labels.absent)
    numbers = pd.RangeIndex(header.body + 1, len(rows) + 1)
    body = zip(*rows[header.body :], strict=True)
    return table_under(header, [pd.Series(map(cell_text, cells), numbers, dtype="str") for cells in body])


def cell_text(cell: Any) -> str:
    """Cells become text, as a column may mix kinds. With an exponent, 1.234 cannot be taken for a thousand."""
    if isinstance(cell, float):
        text = repr(cell)
        return text.removesuffix(".0") if cell.is_integer() or "e" in text else f"{text}e0"
    # Times are stored as fractions of a day, which miss the second by a little.
    if isinstance(cell, datetime.datetime):
        return (cell + datetime.timedelta(milliseconds=500)).isoformat(" ", "seconds")
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    if isinstance(cell, datetime.timedelta):
        seconds = round(cell.total_seconds())
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return str(cell).strip()
