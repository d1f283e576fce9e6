"""The zone that a file states for its stamps: in a heading, in a column of its own, or in the text around the table."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxval.data._titles import lines_of, said_of, values_under, without_statements
from jaxval.data._words import BOOKKEEPING, words_of
from jaxval.data.files._table import Table
from jaxval.data.times._zones import OFFSETS, SUMMER_NAMES, ZONE_NAME, fixed_zone, offset_in, zone_of_offsets, zones_in

ZONE_LABEL = r"time[ _]?zone|tz|zeitzone|fuseau horaire|zona horaria|(?:utc|gmt|tz|time[ _]?zone)[ _]?offset"
# A site's own zone may stand beside the one that its data was asked for in.
_LABELS = [rf"data[ _]?(?:{ZONE_LABEL})", "utc_offset_seconds", ZONE_LABEL, rf"(?:site|local)[ _]?(?:{ZONE_LABEL})"]
_OF_ALL_TIMES = (
    r"(?:time ?zone|zeitzone|(?:times?|stamps|hours|zeit(?:en|angaben|stempel)?)"
    r"(?: are| sind| is)?(?: given)? in)\b:?(.{1,40})"
)
_ABBREVIATION = r"(?!(?:START|UNIT|TEXT|LAST|NEXT|SPOT|SLOT|DST|LT|DT)\b)[A-Z]{1,4}T"
_LOCAL = re.compile(r"local|lokal|orts", re.IGNORECASE)


class StatedZone(NamedTuple):
    # The zones that may be meant, likeliest first.
    zones: list[str]
    # Where there is none: the text that seems to name one.
    unknown: str = ""


def zone_of_column(table: Table, place: int) -> StatedZone:
    heading, statements = table.heading(place), said_of(table.title, table.names[place])
    # "Time: 14:05 CET" tells when the file was made.
    statements = [text for text in statements if not re.search(r"(?<![-+\d])\d\d?:\d\d", text)]
    for text in [heading, *statements]:
        if zones := zones_in(text):
            return StatedZone(zones)
    bracketed = re.findall(r"[\[(]([^\[\]()]+)[\])]", heading)
    for text in [*bracketed, *statements]:
        if (offset := offset_in(text)) is not None and text[0] in "+-":
            return StatedZone([fixed_zone(offset / 3600)])
        if re.fullmatch(rf"{_ABBREVIATION}(?:/{_ABBREVIATION})?|[A-Z][\w ]+ [Tt]ime", text) or ZONE_NAME.match(text):
            return _unknown(text) if not re.search("(?i)start|end|delivery|date|clock", text) else StatedZone([])
    return StatedZone([])


def zone_of_title(table: Table) -> StatedZone:
    """Only what is said of the table's times counts, not the time at which it was exported."""
    for label in _LABELS:
        for texts in filter(None, values_under(table.title, label)):
            return next((StatedZone(zones) for zones in map(_zones_or_offset, texts) if zones), _unknown(texts[0]))
    if match := re.search(_OF_ALL_TIMES, table.title.replace("\t", ", "), re.IGNORECASE):
        text = match[1].partition(",")[0].strip()
        if zones := _zones_or_offset(text):
            return StatedZone(zones)
        if re.search(rf"\b{_ABBREVIATION}\b|[Tt]ime\b", text) or ZONE_NAME.search(text) or "zone" in match[0]:
            return _unknown(text)
    mentioned = {}
    for line in map(" ".join, lines_of(without_statements(table.title, table.names))):
        # In lower case, or alone, some abbreviations are words or countries.
        names_zone = re.search(r"\b(?!WEST\b|EST\b)[A-Z]{2,3}[TZC]\b|\(EST\)|[Tt]ime\b", line) or ZONE_NAME.search(line)
        dated = BOOKKEEPING.search(words_of(line)) or re.search(r"(?<![-+\d])\d\d?:\d\d", line)
        # With a word after it, a closing "Central" is a region and not a clock.
        if names_zone and not dated and (zones := zones_in(f"{line} zone")):
            mentioned[zones[0]] = zones
    return StatedZone(mentioned.popitem()[1]) if len(mentioned) == 1 else _unknown(" or ".join(mentioned))


def zone_of_cells(cells: pd.Series, wall: np.ndarray) -> tuple[StatedZone, np.ndarray]:
    """From a zone for each row: the clock that they keep, and each row's seconds east of UTC where those follow."""
    codes, distinct = pd.factorize(cells)
    names = [name for name in distinct if name]
    offsets = np.array([offset_in(name) for name in distinct], float)
    abbreviations = {name.lower() for name in names} & OFFSETS.keys()
    # EST all through the file may stand for the local clock. Beside EDT it can only mean the offset.
    lone_winter = len(names) == len(abbreviations) == 1 and not abbreviations & SUMMER_NAMES
    if names and not lone_winter and np.isfinite(offsets).sum() == len(names):
        offsets = offsets[codes]
        stated = np.isfinite(offsets)
        family = zones_in(" ".join(names)) if abbreviations & SUMMER_NAMES else []
        return StatedZone(family or [zone_of_offsets(wall[stated], offsets[stated])]), offsets
    readings = {tuple(zones_in(name)) for name in names[:50]}
    zones = list(readings.pop()) if len(readings) == 1 else []
    return StatedZone(zones) if zones else _unknown(", ".join(names[:4])), np.full(len(cells), np.nan)


def _zones_or_offset(text: str) -> list[str]:
    offset = offset_in(text)
    return zones_in(text) or ([] if offset is None else [fixed_zone(offset / 3600)])


def _unknown(text: str) -> StatedZone:
    """Local time is no name of a zone: it leaves the choice to the provider or the case."""
    return StatedZone([], "" if _LOCAL.search(text) else text)
