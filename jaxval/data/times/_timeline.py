"""Which columns tell the time, and what they say."""

import dataclasses
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxval._errors import InputError
from jaxval.data._numbers import holds_numbers, read_numbers
from jaxval.data._providers import provider_of
from jaxval.data._words import BOOKKEEPING, END, START, TIME, squeezed, words_of
from jaxval.data.files._table import Table, as_text, listed, sample_of
from jaxval.data.times._stamps import (
    SECOND,
    Stamps,
    has_clock,
    has_offset,
    is_stamp,
    is_time_of_day,
    read_counts,
    read_stamps,
    read_times_of_day,
)
from jaxval.data.times._zones import zones_in, zones_in_title

_PARTS = {
    "year": "year|yr|yyyy|jahr|annee|ano|anno|jaar",
    "month": "month|mo|monat|mois|mes|mese|maand",
    "day": "day|dy|tag|jour|dia|giorno|dag",
    "hour": "(?:delivery|opr|trading)?(?:hours?|time|hr|he|stunde|heure|hora|ora|uur)"
    "(?:end|ending|beginning|start|ofday)?",
    "minute": "minutes?",
    "period": "(?:settlement|trading|delivery)?(?:period|periodo|interval)(?:id)?|sp|isp|ptu|quarterhour|viertelstunde",
}


@dataclass(frozen=True)
class Timeline:
    """A stamp for each row. Where intervals are numbered within their day, the stamps are the days."""

    stamps: Stamps
    columns: list[int]
    # "start" or "end", where the file says which end of its interval a stamp marks.
    marks: str | None
    # The zones that the file may mean for stamps with no offset.
    zones: list[str]
    hours: np.ndarray | None = None
    # With `hours`, these count within the hour.
    periods: np.ndarray | None = None
    minutes: np.ndarray | None = None


def read_timeline(table: Table, time_column: str | None, order: str | None) -> Timeline:
    return table.remember(("timeline", time_column, order), lambda: _timeline(table, time_column, order))


def time_columns(table: Table) -> list[int]:
    """Every column that tells the time in some way, whether or not it is used."""
    return [*_stamp_columns(table), *_clock_columns(table), *_part_columns(table).values()]


def _timeline(table: Table, time_column: str | None, order: str | None) -> Timeline:
    parts, candidates = _part_columns(table), _stamp_columns(table)
    end_place = None
    if time_column is not None:
        columns = [table.find(time_column)]
    elif candidates:
        place, end_place = _best(table, candidates)
        columns = [place]
    elif {"year", "month"} <= parts.keys():
        columns = [parts[name] for name in ("year", "month", "day") if name in parts]
    else:
        columns = [place for place, name in enumerate(table.names) if TIME.search(words_of(name))][:1]
    stamps = _from_parts(table, columns) if len(columns) > 1 else _from_column(table, columns, order)
    numbered: dict[str, np.ndarray] = {}
    naming = columns[0]
    if (stamps.wall == stamps.wall.astype("datetime64[D]")).all() and not stamps.ends_days:
        if clocks := _clock_columns(table):
            naming, end_place = _best(table, clocks)
            days, stamps = stamps.wall, read_times_of_day(table, naming, stamps.wall)
            columns.append(naming)
            if end_place is not None:
                stamps = dataclasses.replace(stamps, end=read_times_of_day(table, end_place, days).wall)
        # A daily table may have a column of hours run, which numbers nothing.
        elif len(np.unique(stamps.wall)) < len(table):
            for name in [name for name in ("minute", "period", "hour") if name in parts]:
                numbered[f"{name}s"], naming = _whole_numbers(table, parts[name]), parts[name]
                columns.append(naming)
    elif end_place is not None:
        stamps = dataclasses.replace(stamps, end=_from_column(table, [end_place], order).wall)
    words = words_of(table.heading(naming))
    marks = "start" if stamps.end is not None or START.search(words) else None
    marks = marks or ("end" if END.search(words) or stamps.ends_days else None)
    headings = " ".join(table.heading(place) for place in columns)
    zones = zones_in(stamps.label) or zones_in(headings) or _zones_in_column(table) or zones_in_title(table.title)
    return Timeline(stamps, columns, marks, zones, **numbered)


def _zones_in_column(table: Table) -> list[str]:
    places = [place for place, name in enumerate(table.names) if squeezed(name) in ("timezone", "tz", "zeitzone")]
    return zones_in(" ".join(as_text(table.columns[places[0]]).unique()[:5])) if places else []


def _from_column(table: Table, columns: list[int], order: str | None) -> Stamps:
    if columns and (columns[0] in _stamp_columns(table) or not holds_numbers(table.columns[columns[0]])):
        heading = table.heading(columns[0]).lower()
        shown = {"day-first": "(dd|tt|jj).mm.(yy|jj|aa)", "month-first": "mm.dd.yy"}
        stated = next((name for name, pattern in shown.items() if re.search(pattern, heading)), None)
        return read_stamps(table, columns[0], order or stated, provider_of(table).date_order)
    if columns and (stamps := read_counts(table, columns[0])):
        return stamps
    problem = f"column {table.names[columns[0]]!r} holds no dates" if columns else "no column holds dates"
    raise InputError(
        f"{problem} or time stamps; the columns are {listed(table.names)}. "
        "Add a column with dates such as 2024-01-31, or name it by `time_column`."
    )


def _from_parts(table: Table, columns: list[int]) -> Stamps:
    parts = dict(zip(["year", "month", "day"], (_whole_numbers(table, place) for place in columns), strict=False))
    days = pd.to_datetime(pd.DataFrame({"day": 1} | parts), errors="coerce")
    if days.isna().any():
        raise InputError(f"{table.row(days.isna().argmax())}: year, month and day make no date. Correct them.")
    return Stamps.naive(days.to_numpy())


def _whole_numbers(table: Table, place: int) -> np.ndarray:
    numbers = read_numbers(table, place)
    if (bad := ~((numbers >= 0) & (numbers < 10_000) & (numbers % 1 == 0))).any():
        raise InputError(f"{table.row(bad.argmax())}: {table.names[place]!r} must be a whole number. Correct it.")
    return numbers.astype(int)


def _samples(table: Table) -> list[list[str]]:
    return table.remember("samples", lambda: [list(as_text(sample_of(column, 40))) for column in table.columns])


def _mostly(test: Callable[[str], bool], cells: list[str]) -> bool:
    return 2 * sum(map(test, cells)) > len(cells)


def _stamp_columns(table: Table) -> list[int]:
    def find() -> list[int]:
        found = [
            place
            for place, cells in enumerate(_samples(table))
            if table.columns[place].dtype.kind == "M" or _mostly(is_stamp, cells)
        ]
        # A meter reading can look like 20240101.
        sure = [p for p in found if not _samples(table)[p][0].isdigit() or TIME.search(words_of(table.names[p]))]
        return sure or found

    return table.remember("stamp columns", lambda: find() if len(table) else [])


def _clock_columns(table: Table) -> list[int]:
    return [
        place
        for place, cells in enumerate(_samples(table))
        if _mostly(is_time_of_day, cells)
        and place not in _stamp_columns(table)
        and not holds_numbers(table.columns[place])
    ]


def _part_columns(table: Table) -> dict[str, int]:
    names = [words_of(re.split(r"[\[(]", name)[0]).replace(" ", "") for name in table.names]
    return {
        part: place
        for part, pattern in _PARTS.items()
        for place, name in reversed(list(enumerate(names)))
        if re.fullmatch(pattern, name) and place not in _stamp_columns(table) and holds_numbers(table.columns[place])
    }


def _best(table: Table, candidates: list[int]) -> tuple[int, int | None]:
    """The column to trust, and the column of its intervals' ends if there is one."""
    if len(candidates) == 1:
        return candidates[0], None
    words = {place: words_of(table.heading(place)) for place in candidates}
    filled = {place: np.mean(as_text(table.columns[place]) != "") for place in candidates}
    candidates = [place for place in candidates if filled[place] == max(filled.values())]
    candidates = [place for place in candidates if not BOOKKEEPING.search(words[place])] or candidates
    variety = {place: table.columns[place].nunique() for place in candidates}
    candidates = [place for place in candidates if variety[place] > 1] or candidates
    ends = [place for place in candidates if END.search(words[place]) and not START.search(words[place])]

    def precision(place: int) -> tuple[bool, bool]:
        cells = [*_samples(table)[place], *as_text(table.columns[place].head(50))]
        return any(map(has_clock, cells)), any(map(has_offset, cells)) or zones_in(table.heading(place)) == ["UTC"]

    best = max(candidates, key=lambda place: (precision(place), place not in ends))
    rivals = [
        place
        for place in candidates
        if (place in ends) == (best in ends)
        and (precision(place) == precision(best) or variety[place] > variety[best])
        and not _same_times(table, place, best)
    ]
    if rivals:
        names = listed([table.names[place] for place in sorted([best, *rivals])])
        raise InputError(f"several columns hold different time stamps: {names}. Set `time_column` to one of them.")
    partners = [place for place in ends if best not in ends and precision(place) == precision(best)]
    return best, partners[0] if partners else None


def _same_times(table: Table, one: int, other: int) -> bool:
    if table.columns[one].equals(table.columns[other]):
        return True
    try:
        pair = [read_stamps(table, place, None, provider_of(table).date_order) for place in (one, other)]
    except InputError:
        return False
    first, second = (stamps.wall - np.nan_to_num(stamps.offset).astype(int) * SECOND for stamps in pair)
    return bool((first == second).all())
