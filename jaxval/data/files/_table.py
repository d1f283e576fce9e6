"""Rows and named columns, whatever kind of file they came from."""

import dataclasses
import datetime
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxval._errors import InputError
from jaxval._limits import MAX_FILE_BYTES, MAX_ROWS
from jaxval._schema import suggest
from jaxval._types import Unchecked
from jaxval.data._words import matches

Answer = TypeVar("Answer")


class ClockPeriod(NamedTuple):
    """The clock of one column's stamps from a day on, which is written as 20240131."""

    first: int
    column: str
    zone: str


@dataclass(frozen=True)
class Table:
    """Each column holds trimmed text, floats or times. Its index is the row's number in the file."""

    names: list[str]
    columns: list[pd.Series]
    # What the rows between the header and the data say of each column, such as its unit.
    notes: list[str]
    # The text above and below the table, with tabs between its cells.
    title: str = ""
    separator: str | None = None
    encoding: str | None = None
    has_header: bool = True
    # JSON or XML, which a program wrote for another.
    from_document: bool = False
    # What a row is called in messages, if not a line of text or a row.
    row_noun: str = ""
    # What a file of metadata says of the stamps.
    clocks: tuple[ClockPeriod, ...] = ()
    _remembered: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.columns[0])

    def row(self, place: Any) -> str:
        return f"{self.row_noun or ('line' if self.separator else 'row')} {self.columns[0].index[int(place)]}"

    def heading(self, place: int) -> str:
        return f"{self.names[place]} {self.notes[place]}".strip()

    def find(self, name: str) -> int:
        places = matches(name, self.names, self.encoding)
        if len(places) > 1:
            raise InputError(f"{name!r} fits several columns: {listed([self.names[i] for i in places])}. Name one.")
        if (
            not places
            and (number := re.fullmatch(r"column ([1-9][0-9]{0,4})", name))
            and int(number[1]) <= len(self.names)
        ):
            return int(number[1]) - 1
        if not places:
            hint = suggest(name, self.names, "Name another.")
            raise InputError(f"there is no column {name!r}. {hint} The columns are {listed(self.names, 25)}.")
        return places[0]

    def rows(self, keep: np.ndarray) -> "Table":
        return self if keep.all() else dataclasses.replace(self, columns=[column[keep] for column in self.columns])

    def remember(self, key: Hashable, work: Callable[[], Answer]) -> Answer:
        """Work that several series of one file share."""
        if key not in self._remembered:
            self._remembered[key] = work()
        return self._remembered[key]


def listed(names: list[str], most: int = 12) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(name[:80]) for name in names[:most]) + more


def as_text(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "f":
        return column.astype("str").fillna("").str.replace(r"\.0$", "", regex=True)
    return column.astype("str").fillna("")


def cell_text(cell: Unchecked) -> str:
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


def sample_of(column: pd.Series, size: int = 200) -> pd.Series:
    """Cells that are not blank, from all through a column."""
    filled = column.dropna() if column.dtype.kind in "fM" else column[column != ""]
    return filled.iloc[:: max(1, len(filled) // size)]


def check_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"it has {count:,} rows, and the limit is {MAX_ROWS:,}. Keep only the rows that you need.")


def check_cells(rows: int, columns: int) -> None:
    """A small document can describe a table that would fill the memory."""
    check_rows(rows)
    if 8 * rows * columns > MAX_FILE_BYTES:
        raise InputError(f"its {rows:,} rows of {columns:,} columns are beyond the limit on size. Ask for less data.")


def distinct_names(names: list[str]) -> list[str]:
    """Repeated names are all numbered, so that the bare name picks none of them in silence."""
    named = pd.Series([" ".join(name.split()) or f"column {place}" for place, name in enumerate(names, start=1)])
    numbered = named + " #" + (named.groupby(named).cumcount() + 1).astype(str)
    return list(named.where(~named.duplicated(keep=False), numbered))


def table_of_frame(frame: pd.Series | pd.DataFrame) -> Table:
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    if frame.empty:
        raise InputError("it holds no rows. Give a series with data.")
    check_rows(len(frame))
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    named = [
        (level.name or "time", pd.Series(level))
        for level in levels
        if level.name not in frame.columns and (level.name is not None or level.dtype.kind not in "iuf")
    ]
    named += [(" ".join(map(str, name)) if isinstance(name, tuple) else name, cells) for name, cells in frame.items()]
    rows = pd.RangeIndex(1, len(frame) + 1)
    columns = [_typed(cells).set_axis(rows) for _, cells in named]
    return Table(distinct_names([str(name) for name, _ in named]), columns, [""] * len(named))


def _typed(cells: pd.Series) -> pd.Series:
    cells = cells.infer_objects()
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.to_timestamp()
    if cells.dtype.kind in "iuf" or pd.api.types.infer_dtype(cells) in ("decimal", "floating", "mixed-integer-float"):
        return pd.to_numeric(cells).astype(float)
    if cells.dtype.kind == "M" and not isinstance(cells.dtype, pd.ArrowDtype):
        return cells.dt.as_unit("us")
    return as_text(cells).str.strip()
