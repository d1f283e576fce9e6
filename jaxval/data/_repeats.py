"""Why a time stamp comes more than once, and so which remedy gives the right series."""

import re

import numpy as np
import pandas as pd

from jaxval._errors import InputError
from jaxval.data._numbers import holds_numbers
from jaxval.data._selection import group_codes, several_groups, values_of
from jaxval.data._words import BOOKKEEPING, GROUP, words_of
from jaxval.data.files._table import Table, listed
from jaxval.data.times._columns import stamp_columns
from jaxval.data.times._localise import zone_of_changes

_KEYS = ["group", "start"]
# Rows to a stamp that suggest the hours, half hours or finer parts of a day.
_PARTS_OF_A_DAY = [23, 24, 25, 46, 48, 50, 92, 96, 100, 144, 288]
_WITHIN_AN_HOUR = [{"0", "15", "30", "45"}, {"0", "30"}, {"1", "2", "3", "4"}]
_MANY = 12
# Numbers, times and ranges, perhaps after a word for them.
_LIKE_A_TIME = re.compile(
    r"(?:h|he|hr|hour|p|sp|q|ph|qh)?[\W_]*\d[\d\W_abhqz]*(?:[ap]m|uhr|[a-z]{2,3}t\W*)?", re.IGNORECASE
)


def cause_of_repeats(
    table: Table, column: int, rows: pd.DataFrame, conflicts: pd.DataFrame, daily: bool
) -> InputError | None:
    """`conflicts` are those of `rows` whose values differ at one stamp. None where merging them would be right."""
    conflicts = conflicts[conflicts.duplicated(_KEYS, keep=False)]
    if conflicts.empty:
        return None
    sizes = conflicts.groupby(_KEYS).size()
    if not daily and len(sizes) <= _MANY * rows["wall"].dt.year.nunique() and (change := zone_of_changes(conflicts)):
        return InputError(
            f"the stamps repeat an hour on {change[1]:%Y-%m-%d}, as a local clock does. "
            f'Set the series\' `timezone`, such as "{change[0]}".'
        )
    most = 4 * len(conflicts) > len(rows)
    if not most and len(sizes) < _MANY:
        return None
    places = conflicts["place"].to_numpy()
    separating = _separating_columns(table, column, conflicts, sizes.max())
    for place in separating:
        if not _tells_time(table, place, places, daily):
            return several_groups(table, place, places)
    if separating:
        name = table.names[separating[0]]
        remedy = f'set time_column = "{name}", with hour numbers or times such as 13:00 in it'
        remedy = (
            remedy if daily else 'call it "minute" or "interval" beside a column of hours, or put it into the stamps'
        )
        return InputError(
            f"each {'date' if daily else 'stamp'} has several rows, and column {name!r} seems to tell their times: "
            f"{listed(values_of(table, separating[0], places), 4)}. If it does, {remedy}. "
            "If it names series, choose one by `where`."
        )
    revised = any(BOOKKEEPING.search(words_of(name)) for name in table.names)
    if most and not revised and (len(sizes) >= _MANY or sizes.max() >= _MANY):
        return InputError(
            f"most {'dates' if daily else 'stamps'} have {sizes.median():.0f} rows with different values, and no "
            "column tells them apart. Add the whole time of day to each row, or put each series in a file of its own."
        )
    return None


def _separating_columns(table: Table, column: int, conflicts: pd.DataFrame, most_at_a_stamp: int) -> list[int]:
    """Those that no name gave away. Text comes before numbers, and one that does it alone before one that helps."""
    places, scores = conflicts["place"].to_numpy(), {}
    for place in range(len(table.names)):
        if place == column or place in stamp_columns(table):
            continue
        codes = group_codes(table, place)[places]
        left = conflicts.assign(code=codes).duplicated([*_KEYS, "code"]).sum()
        numeric, variety = holds_numbers(table.columns[place]), len(np.unique(codes))
        helps = left < conflicts.duplicated(_KEYS).sum() and (not numeric or variety in _PARTS_OF_A_DAY)
        if variety <= 2 * most_at_a_stamp and (not left or helps):
            scores[place] = (numeric, left)
    return sorted(scores, key=lambda place: scores[place])


def _tells_time(table: Table, place: int, rows: np.ndarray, daily: bool) -> bool:
    values = values_of(table, place, rows)
    if GROUP.search(words_of(table.names[place])) or not all(re.search(r"\d", value) for value in values):
        return False
    if daily and len(values) in _PARTS_OF_A_DAY:
        return True
    clock_like = all(_LIKE_A_TIME.fullmatch(value) for value in values)
    return clock_like and (len(values) >= _MANY if daily else set(values) in _WITHIN_AN_HOUR)
