"""Calendar dates in any ordinary spelling. Whether day or month comes first is proved, given, or asked for."""

import datetime
import re

import numpy as np

from jaxval._errors import InputError
from jaxval._limits import FIRST_YEAR, LAST_YEAR
from jaxval.data._words import words_of

# The beginnings of each month's name in English, German, French, Spanish, Italian, Dutch and the Nordic languages.
_MONTHS = ["jan|ene|gen", "feb|fev", "mar|mrz|mae|mrt|maa", "apr|avr|abr", "may|mai|mei|maj|mag", "jun|juin|giu"]
_MONTHS += ["jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|dic|des"]
_NAME = r"[a-zà-ÿ]{3,10}\.?"
_YEAR = r"(?:[0-9]{4}|[0-9]{2})"
_DAY = r"[0-9]{1,2}(?:st|nd|rd|th|er)?"
DATE = "|".join(
    [
        r"[0-9]{4}[-/.年] ?[0-9]{1,2}[-/.月] ?[0-9]{1,2}[.日]?",
        rf"[0-9]{{1,2}}[-/.] ?[0-9]{{1,2}}[-/.] ?{_YEAR}\.?",
        rf"{_DAY}[-/. ]*(?:de )?{_NAME}[-/, ]*(?:de )?{_YEAR}",
        rf"{_NAME}[-/ ]+{_DAY}[-/, ]+{_YEAR}",
        rf"[0-9]{{4}}[-/ ]{_NAME}[-/ ][0-9]{{1,2}}",
        r"(?:19|20)[0-9]{2}(?:0[1-9]|1[0-2])[0-3][0-9]",
    ]
)
MONTH = rf"(?:19|20)[0-9]{{2}}[-/](?:0[1-9]|1[0-2])|[01]?[0-9]/(?:19|20)[0-9]{{2}}|{_NAME}[-/ ](?:19|20)[0-9]{{2}}"
_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}


class BadDateError(InputError):
    def __init__(self, place: int, problem: str) -> None:
        super().__init__(problem)
        self.place = place


def month_in(text: str) -> int | None:
    for word in words_of(re.sub("[0-9]", " ", text)).split():
        for number, beginnings in enumerate(_MONTHS, start=1):
            if re.match(beginnings, word):
                return number
    return None


def read_dates(texts: list[str], order: str | None, usual: str | None) -> tuple[np.ndarray, bool]:
    """Distinct lower-case dates as days, and whether they mix ISO dates with day-and-month ones.

    `order` is the user's setting, and `usual` the provider's habit, for where the dates allow both.
    """
    days: list[datetime.date | None] = []
    open_ones: dict[int, list[str]] = {}
    for place, text in enumerate(texts):
        numbers = re.findall("[0-9]+", text)
        if len(numbers) == 3 and len(numbers[0]) < 4:
            open_ones[place] = numbers
            days.append(None)
        else:
            days.append(_plain_date(text, numbers, order))
    if open_ones:
        readings = {
            name: {place: _date(*(numbers[part] for part in parts)) for place, numbers in open_ones.items()}
            for name, parts in _ORDERS.items()
            if order in (None, name)
        }
        for place, day in _choose(readings, texts, usual).items():
            days[place] = day
    if None in days:
        place = days.index(None)
        remedy = "Correct it, or check `date_order`." if place in open_ones else "Correct it."
        raise BadDateError(place, f"{texts[place]!r} is not a day of the calendar. {remedy}")
    return np.array(days, dtype="datetime64[D]"), 0 < len(open_ones) < len(texts)


def _plain_date(text: str, numbers: list[str], order: str | None) -> datetime.date | None:
    if re.search("[a-z]", text):
        if len(numbers) == 2 and (len(numbers[0]) == 4 or (order == "year-first" and len(numbers[1]) < 4)):
            numbers.reverse()
        return _date(numbers[-1], str(month_in(text) or 0), numbers[0] if len(numbers) == 2 else "1")
    if len(numbers) == 1:
        return _date(text[:4], text[4:6], text[6:])
    if len(numbers) == 2:
        month, year = sorted(numbers, key=len)
        return _date(year, month, "1")
    return _date(*numbers)


def _date(year: str, month: str, day: str) -> datetime.date | None:
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    full_year = int(year) if len(year) == 4 else int(year) + (2000 if int(year) < 69 else 1900)
    try:
        return datetime.date(full_year, int(month), int(day)) if FIRST_YEAR <= full_year <= LAST_YEAR else None
    except ValueError:
        return None


def _choose(readings: dict[str, dict], texts: list[str], usual: str | None) -> dict:
    failures = {name: list(days.values()).count(None) for name, days in readings.items()}
    best = {name: days for name, days in readings.items() if failures[name] == min(failures.values())}
    if min(failures.values()):
        return next(iter(best.values()))
    spans = {name: (max(days.values()) - min(days.values())).days + 1 for name, days in best.items()}
    # A spreadsheet may have saved the provider's dates in its own order, which would scatter them over the year.
    if usual in best and spans[usual] == min(spans.values()):
        return best[usual]
    # With two-digit years, the wrong end taken for the year makes consecutive days a year apart.
    if "year-first" in best and len(best) > 1:
        year_last = min(span for name, span in spans.items() if name != "year-first")
        if spans["year-first"] > 5 * year_last:
            del best["year-first"]
        elif year_last > 5 * spans["year-first"]:
            return best["year-first"]
    first, *others = best.values()
    # Nobody puts the month first between points.
    if "day-first" in best and all("." in texts[place] for place in first):
        return first
    for other in others:
        for place, day in first.items():
            if other[place] != day:
                settings = " or ".join(f'"{name}"' for name in best)
                raise BadDateError(
                    place,
                    f"{texts[place]!r} could be {day:%d %B %Y} or {other[place]:%d %B %Y}, and no other date shows "
                    f"whether the day or the month comes first. Set date_order = {settings}.",
                )
    return first
