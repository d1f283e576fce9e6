"""A sheet of a workbook as a table."""

from typing import Any

import pandas as pd

from jaxval.data.files._across import header_of_one_day, table_of_one_day
from jaxval.data.files._header import HEAD_ROWS, NoTableError, find_header, table_under
from jaxval.data.files._labels import STAMPS, RowLabels
from jaxval.data.files._table import Table, cell_text


def table_of_sheet(sheet: Any, labels: RowLabels) -> Table:
    rows = sheet.to_python(skip_empty_area=False)
    head = [list(map(cell_text, row)) for row in rows[:HEAD_ROWS]]
    if labels is STAMPS and (hours := header_of_one_day(head)) is not None:
        return table_of_one_day([list(map(cell_text, row)) for row in rows], hours, None, None)
    header = find_header(head, labels)
    if header is None:
        raise NoTableError(labels.absent)
    numbers = pd.RangeIndex(header.body + 1, len(rows) + 1)
    body = zip(*rows[header.body :], strict=True)
    return table_under(header, [pd.Series(map(cell_text, cells), numbers, dtype="str") for cells in body])
