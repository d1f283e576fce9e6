"""Numbers in any ordinary spelling. The decimal mark is proved by the file, given by the user, or asked for."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxval._errors import InputError, warn
from jaxval.data._words import counted
from jaxval.data.files._table import Table, sample_of

MISSING = {"", "-", "--", "---", "\u2013", "\u2014", ".", "..", "...", "?", ":", "na", "n/a", "n.a.", "n. a.", "n/e"}
MISSING |= {"nan", "-nan", "null", "(null)", "none", "nil", "nd", "n/d", "n.d.", "k.a.", "n.v.", "<na>", "missing"}
MISSING |= {"no data", "\\n", "#n/a", "#na", "#nv", "#n/b", "#n/d", "#value!", "#wert!", "#div/0!", "#ref!", "#num!"}
_SENTINELS = [-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -999999.0]
# Applied in order, by Python to single cells and by Arrow to columns.
_TIDYING = [
    ("[\u2212\u2013]", "-"),
    ("^([-+(]?)[ \xa0]*(?:[€$£]|EUR|USD|GBP)[ \xa0]*", r"\1"),
    ("[ \xa0]*(?:[€$£]|EUR|USD|GBP)(\\)?)$", r"\1"),
    ("[ \xa0\u2009\u202f'\u2019]([0-9]{3})\\b", r"\1"),
    (r"^\((.+)\)$", r"-\1"),
    (r"^([0-9.,]+)-$", r"-\1"),
    (r"^'", ""),
    (r"^- ", "-"),
]
_SCIENTIFIC = r"[-+]?[0-9]+(?:[.,][0-9]*)?[eE][-+]?[0-9]+"
_PLAIN = r"[-+]?[0-9]*[.,]?[0-9]+"


def _spelling(decimal: str) -> str:
    point, mark = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{mark}[0-9]{{3}})+|[1-9][0-9]?(?:{mark}[0-9]{{2}})+{mark}[0-9]{{3}})"
    return rf"[-+]?(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)|{_SCIENTIFIC}"


_EITHER = re.compile(f"{_spelling('.')}|{_spelling(',')}")


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    if len(cell) > 40 or not re.search("[0-9]", cell):
        return False
    if not _EITHER.fullmatch(cell):
        for pattern, replacement in _TIDYING:
            cell = re.sub(pattern, replacement, cell)
    return bool(_EITHER.fullmatch(cell))


def holds_numbers(column: pd.Series) -> bool:
    if column.dtype.kind in "fM":
        return column.dtype.kind == "f"
    cells = [cell for cell in sample_of(column) if not is_missing(cell)]
    return 2 * sum(map(is_number, cells)) >= len(cells)


def read_numbers(
    table: Table, place: int, decimal: str | None = None, missing: Sequence[float | str] = (), usual: str | None = None
) -> np.ndarray:
    """A column as floats, NaN where missing. `usual` is the provider's decimal mark, for where nothing proves one."""
    column, name = table.columns[place], table.names[place]
    if column.dtype.kind == "M":
        raise InputError(f"column {name!r} holds times, not numbers. Choose another `column`.")
    if column.dtype.kind == "f":
        values = column.to_numpy(copy=True)
    else:
        markers = MISSING | {marker.strip().lower() for marker in missing if isinstance(marker, str)}
        present = ~np.asarray(column.str.lower().isin(markers))
        cells = _tidied(column[present])
        mark = decimal or _decimal_mark(table, place, cells, usual)
        if (unreadable := ~np.asarray(cells.str.fullmatch(_spelling(mark)))).any():
            row = np.flatnonzero(present)[unreadable.argmax()]
            cell = column.iloc[row][:60]
            remedy = f'If it marks a missing value, set missing = ["{cell}"]; otherwise correct it.'
            if is_number(cell):
                remedy = f"The decimal mark is {mark!r} here; correct the cell, or set `decimal`."
            raise InputError(f"{table.row(row)}: {cell!r} in column {name!r} is not a number. {remedy}")
        bare = cells.str.replace("," if mark == "." else ".", "", regex=False)
        if (scientific := cells.str.contains("[eE]")).any():
            bare = bare.where(~scientific, cells)
        values = np.full(len(column), np.nan)
        values[present] = bare.str.replace(",", ".", regex=False).astype("double[pyarrow]").to_numpy(float)
    if np.isinf(values).any():
        raise InputError(f"{table.row(np.isinf(values).argmax())}: {name!r} is infinite. Correct or blank the value.")
    numeric = [float(marker) for marker in missing if re.fullmatch(r"-?\d+\.?\d*(e[-+]?\d+)?", str(marker))]
    values[np.isin(values, numeric)] = np.nan
    return values


def without_sentinels(values: np.ndarray, name: str) -> np.ndarray:
    """Loggers write -999 for a missing value. It is taken so only where no other value comes near it."""
    marked = np.isin(values, _SENTINELS)
    if marked.any() and not (values[~marked] < values[marked].max() / 2).any():
        warn(
            f"{values[marked][0]:g} was taken as missing in {counted(marked.sum(), 'row')} of {name!r}. "
            "If it is real, set missing = []."
        )
        return np.where(marked, np.nan, values)
    return values


def _tidied(cells: pd.Series) -> pd.Series:
    if not cells.str.fullmatch(_PLAIN).all():
        for pattern, replacement in _TIDYING:
            cells = cells.str.replace(pattern, replacement, regex=True)
    return cells


def _votes(cells: pd.Series) -> tuple[int, int, pd.Series]:
    """How many cells only a decimal point explains, how many only a comma, and the cells that hang on the choice."""
    point, comma = (np.asarray(cells.str.fullmatch(_spelling(mark))) for mark in ".,")
    marked = np.asarray(cells.str.contains("^[^eE]*[.,][^eE]*$"))
    return (point & ~comma).sum(), (comma & ~point).sum(), cells[point & comma & marked]


def _decimal_mark(table: Table, place: int, cells: pd.Series, usual: str | None) -> str:
    points, commas, open_cells = _votes(cells)
    if points or commas or open_cells.empty:
        return "." if points >= commas else ","
    others = [_votes(_tidied(sample_of(column, 2000))) for column in table.columns if column.dtype.kind not in "fM"]
    points, commas = sum(vote[0] for vote in others), sum(vote[1] for vote in others)
    if bool(points) != bool(commas):
        return "." if points else ","
    if usual:
        return usual
    example = open_cells.iloc[0]
    # Between commas a point is decimal, unless the column runs 998, 1.002 as if through a thousand.
    plain = table.from_document or (table.separator == "," and not cells.str.fullmatch("-?[0-9]{3}").any())
    if plain and "." in example:
        return "."
    raise InputError(
        f"{table.row(table.columns[place].index.get_loc(open_cells.index[0]))}: {example!r} in column "
        f"{table.names[place]!r} could be {example.replace(',', '.')} or {re.sub('[.,]', '', example)}, "
        'and no other number shows which. Set decimal = "." or decimal = ",".'
    )
