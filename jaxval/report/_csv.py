"""Tables as CSV that a spreadsheet opens safely."""

import re
from pathlib import Path

import pandas as pd

# Some spreadsheets split at semicolons and tabs whatever the quotes say, so a formula can also begin after those.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@])""")


def tidy(table: pd.DataFrame) -> pd.DataFrame:
    """With an index that means something made into columns."""
    meaningful = any(table.index.names) or not pd.api.types.is_integer_dtype(table.index)
    return table.reset_index(drop=not meaningful)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    table = tidy(table).rename(columns=_as_text)
    words = [str(name) for name in table.columns]
    for place, dtype in enumerate(table.dtypes):
        if dtype.kind == "O":
            column = table.iloc[:, place]
            spelt = {cell: _as_text(cell) for cell in column.dropna().unique()}
            table.isetitem(place, column.map(spelt))
            words += map(str, spelt)
    # Excel takes a file for UTF-8 only when it has a byte-order mark; other programs are happier without.
    encoding = "utf-8" if all(word.isascii() for word in words) else "utf-8-sig"
    table.to_csv(path, index=False, encoding=encoding, errors="replace", lineterminator="\r\n")


def _as_text(cell: object) -> object:
    return _FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell
