"""The names of delivery periods, as traders write them."""

import calendar
import contextlib
import re
from dataclasses import dataclass, field

import pandas as pd

from jaxval.data.times._clock import DAY

_MONTHS = {
    name.lower(): month for names in (calendar.month_abbr, calendar.month_name) for month, name in enumerate(names)
} | {"sept": 9, "mär": 3, "mrz": 3, "mai": 5, "okt": 10, "dez": 12}
_YEAR = r"(?P<year>(?:19|20|21)\d\d)"
_SHORT_YEAR = r"(?P<year>(?:19|20|21)?\d\d)"
_TWO_YEARS = rf"{_SHORT_YEAR}(?:-(?P<next_year>(?:19|20|21)?\d\d))?"
_LATE_DAY = r"(?P<day>1[3-9]|[23]\d)"
_SUMMER = r"(?P<summer>summer|sommer|sum|su)"
_FROM_OCTOBER = r"(?:(?P<winter>winter|win|wi)|(?P<gas_year>gy|gwj|gas-?(?:year|yr|jahr)))"
_WEEK = r"(?:(?:w|wk|week|kw|cw)-?(?P<week>\d\d?)|(?:we|wke?nd|weekend)-?(?P<weekend>\d\d?))"
_PART_OF_YEAR = r"(?:q(?P<quarter>[1-4])|h(?P<half>[12])|m(?P<month>\d\d))"
_SPELLINGS = (
    rf"{_YEAR}(?:-(?P<month>\d\d?)(?:-(?P<day>\d\d?))?)?",
    rf"{_YEAR}-?(?:{_PART_OF_YEAR}|{_WEEK}|{_SUMMER}|cal|(?P<name>[a-zä]{{3,9}}))",
    rf"(?:cal|calendar|cy|y|yr|year|{_PART_OF_YEAR}|{_SUMMER}|(?P<name>[a-zä]{{3,9}}))-?{_SHORT_YEAR}",
    rf"(?:(?P<quarter>[1-4])q|(?P<half>[12])h)-?{_SHORT_YEAR}",
    rf"{_WEEK}-{_SHORT_YEAR}",
    rf"{_FROM_OCTOBER}-?{_TWO_YEARS}",
    rf"(?=\d{{4}}){_TWO_YEARS}-?{_FROM_OCTOBER}",
    rf"(?P<day>\d\d?)\.(?P<month>\d\d?)\.{_YEAR}",
    rf"(?P<day>\d\d?)\.?-(?P<name>[a-zä]{{3,9}})-{_SHORT_YEAR}",
    rf"(?P<name>[a-zä]{{3,9}})-(?P<day>\d\d?),?-{_YEAR}",
    rf"(?P<month>\d\d?)[-.]{_YEAR}",
    # Only a day after the 12th shows which of the two numbers is the month.
    rf"{_LATE_DAY}-(?P<month>\d\d?)-{_YEAR}",
    rf"(?P<month>\d\d?)-{_LATE_DAY}-{_YEAR}",
)
# The usual name, the first month and the number of months. A winter and a gas year bear the year in which they begin.
_SEASONS = {"summer": ("Sum", 4, 6), "winter": ("Win", 10, 6), "gas_year": ("GY", 10, 12)}


@dataclass(frozen=True)
class DeliveryPeriod:
    """The days from `start_time` to `end_time`, both included. `name` is the usual one, and a bare key in TOML."""

    start_time: pd.Timestamp
    end_time: pd.Timestamp
    name: str = field(compare=False)

    @property
    def is_day(self) -> bool:
        return self.start_time == self.end_time


def period_named(name: str) -> DeliveryPeriod:
    """A year, gas year, season, half, quarter, month, week, weekend or day. Raises `ValueError` for anything else."""
    text = re.sub(r"[\s_/'\u2019\u2013-]+", "-", name.strip().lower().removesuffix(" 00:00:00"))
    for spelling in _SPELLINGS:
        if match := re.fullmatch(spelling, text):
            with contextlib.suppress(ValueError, KeyError):
                return _period({part: digits for part, digits in match.groupdict().items() if digits})
    raise ValueError(
        f"{name[:40]!r} is not a delivery period. Write a year, gas year, season, quarter, month, week or day as "
        "2025, GY-25, Sum-25, Win-25, 2025-Q2, 2025-04, 2025-W14 or 2025-04-05."
    )


def is_period(cell: str) -> bool:
    if len(cell) > 40 or not re.search(r"\d\d", cell):
        return False
    try:
        period_named(cell)
    except ValueError:
        return False
    return True


def _period(parts: dict[str, str]) -> DeliveryPeriod:
    year = int(parts["year"]) + (2000 if len(parts["year"]) == 2 else 0)
    if not str(year + 1).endswith(parts.get("next_year", "")):
        raise ValueError("the two years do not follow each other")
    for season, (name, first_month, months) in _SEASONS.items():
        if season in parts:
            return _months(year, first_month, months, f"{name}-{str(year).removeprefix('20')}")
    for kind, letters, first_day in [("week", "W", 1), ("weekend", "WE", 6)]:
        if kind in parts:
            first, last = (pd.Timestamp.fromisocalendar(year, int(parts[kind]), day) for day in (first_day, 7))
            return DeliveryPeriod(first, last, f"{year}-{letters}{int(parts[kind]):02}")
    for kind, letter, months in [("quarter", "Q", 3), ("half", "H", 6)]:
        if kind in parts:
            return _months(year, (int(parts[kind]) - 1) * months + 1, months, f"{year}-{letter}{parts[kind]}")
    if not parts.keys() & {"name", "month"}:
        return _months(year, 1, 12, str(year))
    month = _MONTHS[parts["name"]] if "name" in parts else int(parts["month"])
    if "day" not in parts:
        return _months(year, month, 1, f"{year}-{month:02}")
    day = pd.Timestamp(year, month, int(parts["day"]))
    return DeliveryPeriod(day, day, f"{day:%Y-%m-%d}")


def _months(year: int, first_month: int, months: int, name: str) -> DeliveryPeriod:
    first = pd.Timestamp(year, first_month, 1)
    return DeliveryPeriod(first, first + pd.DateOffset(months=months) - DAY, name)
