"""Which columns of a table tell the time in some way, by their names and their cells."""

import re
from collections.abc import Callable

from jaxval.data._numbers import holds_numbers
from jaxval.data._words import TIME, words_of
from jaxval.data.files._table import Table, as_text, sample_of
from jaxval.data.times._stamps import is_stamp, is_time_of_day
from jaxval.data.times._stated_zones import ZONE_LABEL
from jaxval.data.times._zones import OFFSETS, SUMMER_NAMES

HOUR_WORDS = "hours?|hr|he|stunde|heure|hora|ora|uur|godzina|hodina|timme|tunti|saat"
_PARTS = {
    "year": "year|yr|yyyy|jahr|annee|ano|anno|jaar",
    "month": "month|mo|monat|mois|mes|mese|maand",
    "day": "day|dy|tag|jour|dia|giorno|dag",
    "hour": f"(?:delivery|opr|trading|liefer)?(?:{HOUR_WORDS}|time)(?:end|ending|beginning|start|ofday)?",
    "minute": "minutes?|minuto",
    "period": "(?:settlement|trading|delivery)?(?:periodo|periode|period|interval)(?:id)?"
    "|sp|isp|ptu|quarterhour|viertelstunde",
}


def time_columns(table: Table) -> list[int]:
    """Every column that tells the time in some way, whether or not it is used."""
    qualifiers = [place for place in (zone_column(table), flag_column(table)) if place is not None]
    return [*stamp_columns(table), *clock_columns(table), *part_columns(table).values(), *qualifiers]


def samples(table: Table) -> list[list[str]]:
    return table.remember("samples", lambda: [list(as_text(sample_of(column, 40))) for column in table.columns])


def _mostly(test: Callable[[str], bool], cells: list[str]) -> bool:
    return 2 * sum(map(test, cells)) > len(cells)


def stamp_columns(table: Table) -> list[int]:
    def find() -> list[int]:
        places = [
            place
            for place, cells in enumerate(samples(table))
            if table.columns[place].dtype.kind == "M" or _mostly(is_stamp, cells)
        ]
        # A meter reading can look like 20240101.
        sure = [
            p for p in places if not "".join(samples(table)[p][:1]).isdigit() or TIME.search(words_of(table.names[p]))
        ]
        return sure or places

    return table.remember("stamp columns", lambda: find() if len(table) else [])


def clock_columns(table: Table) -> list[int]:
    return [
        place
        for place, cells in enumerate(samples(table))
        if _mostly(is_time_of_day, cells)
        and place not in stamp_columns(table)
        and not holds_numbers(table.columns[place])
    ]


def part_named(name: str) -> str | None:
    """Which part of a time a column's name stands for. It may say so twice, in two languages."""
    letters = words_of(re.split(r"[\[(]", name)[0]).replace(" ", "")
    return next((part for part, words in _PARTS.items() if re.fullmatch(f"(?:{words}){{1,2}}", letters)), None)


def part_columns(table: Table) -> dict[str, int]:
    return {
        part: place
        for place, part in reversed(list(enumerate(map(part_named, table.names))))
        if part and place not in stamp_columns(table) and holds_numbers(table.columns[place])
    }


def zone_column(table: Table) -> int | None:
    for place, (name, cells) in enumerate(zip(table.names, samples(table), strict=True)):
        values = {cell.lower() for cell in cells}
        # WEST and EST alone may be a region and a country.
        abbreviated = values <= OFFSETS.keys() and (values - {"west"}) & SUMMER_NAMES
        named = re.search(rf"(?:^| )(?:{ZONE_LABEL})$", words_of(name)) and place not in stamp_columns(table)
        if cells and (abbreviated or named):
            return place
    return None


def flag_column(table: Table) -> int | None:
    """The column that marks the hour that comes twice, or else summer time."""
    flags = r"(?:is)?(?:dst|repeated(?:hour)?|summertime|sommerzeit)(?:flag)?"
    return next((p for p, name in enumerate(table.names) if re.fullmatch(flags, words_of(name).replace(" ", ""))), None)
