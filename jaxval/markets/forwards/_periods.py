"""The names of delivery periods, as traders write them."""

import calendar
import contextlib
import re

import pandas as pd

_MONTHS = {
    name.lower(): month for names in (calendar.month_abbr, calendar.month_name) for month, name in enumerate(names)
} | {"sept": 9}
_YEAR = r"(?P<year>(?:19|20|21)\d\d)"
_SHORT_YEAR = r"(?P<year>(?:19|20|21)?\d\d)"
_LATE_DAY = r"(?P<day>1[3-9]|[23]\d)"
_SPELLINGS = (
    rf"{_YEAR}(?:-(?P<month>\d\d?)(?:-(?P<day>\d\d?))?)?",
    rf"{_YEAR}-?(?:q(?P<quarter>[1-4])|w(?P<week>\d\d?))",
    rf"(?:cal|q(?P<quarter>[1-4])|(?P<name>[a-z]{{3,9}}))-?{_SHORT_YEAR}",
    rf"(?P<day>\d\d?)\.(?P<month>\d\d?)\.{_YEAR}",
    rf"(?P<day>\d\d?)\.?-(?P<name>[a-z]{{3,9}})-{_SHORT_YEAR}",
    rf"(?P<name>[a-z]{{3,9}})-(?P<day>\d\d?),?-{_YEAR}",
    rf"(?P<month>\d\d?)[-.]{_YEAR}",
    # Only a day after the 12th shows which of the two numbers is the month.
    rf"{_LATE_DAY}-(?P<month>\d\d?)-{_YEAR}",
    rf"(?P<month>\d\d?)-{_LATE_DAY}-{_YEAR}",
)


def period_named(name: str) -> pd.Period:
    """A year, quarter, month, week or day. Raises `ValueError` for anything else."""
    text = re.sub(r"[ _/]+", "-", name.strip().lower().removesuffix(" 00:00:00"))
    for spelling in _SPELLINGS:
        if found := re.fullmatch(spelling, text):
            with contextlib.suppress(ValueError, KeyError):
                return _period({part: digits for part, digits in found.groupdict().items() if digits})
    raise ValueError(
        f"{name[:40]!r} is not a delivery period. Write a year, quarter, month, week or day as "
        "2025, 2025-Q2, 2025-04, 2025-W14 or 2025-04-05."
    )


def spelt(period: pd.Period) -> str:
    """The usual name of a period, which is also a bare key in TOML."""
    formats = {"Y": "%Y", "Q": "%Y-Q%q", "M": "%Y-%m", "D": "%Y-%m-%d"}
    kind = period.freqstr[0]
    return period.start_time.strftime("%G-W%V") if kind == "W" else period.strftime(formats[kind])


def _period(parts: dict[str, str]) -> pd.Period:
    year = int(parts["year"]) + (2000 if len(parts["year"]) == 2 else 0)
    if "week" in parts:
        return pd.Timestamp.fromisocalendar(year, int(parts["week"]), 1).to_period("W")
    if "quarter" in parts:
        return pd.Period(year=year, quarter=int(parts["quarter"]), freq="Q")
    month = _MONTHS[parts["name"]] if "name" in parts else int(parts.get("month", 1))
    kind = "D" if "day" in parts else "M" if parts.keys() & {"name", "month"} else "Y"
    return pd.Timestamp(year, month, int(parts.get("day", 1))).to_period(kind)
