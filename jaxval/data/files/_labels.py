"""What names a row of data: a time stamp in a series, and a delivery period among quotes."""

from collections.abc import Callable
from dataclasses import dataclass

from jaxval.data.times._stamps import is_stamp


@dataclass(frozen=True)
class RowLabels:
    fits: Callable[[str], bool]
    # The cause and the remedy, for a file with no such row.
    absent: str


STAMPS = RowLabels(
    is_stamp,
    "no rows with a time stamp and a number were found. "
    "Give a table with a column of dates, such as 2024-01-31 or 2024-01-31 13:00.",
)
