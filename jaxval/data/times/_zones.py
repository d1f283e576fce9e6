"""The time zones that files name or imply."""

import functools
import re
import zoneinfo

import numpy as np
import pandas as pd

from jaxval.data._words import words_of

# Winter name, summer name, winter offset in hours, and a zone that keeps this clock.
_FAMILIES = [
    ("cet", "cest", 1, "Europe/Berlin"),
    ("mez", "mesz", 1, "Europe/Berlin"),
    ("eet", "eest", 2, "Europe/Helsinki"),
    ("wet", "west", 0, "Europe/Lisbon"),
    ("gmt", "bst", 0, "Europe/London"),
    ("est", "edt", -5, "America/New_York"),
    ("cst", "cdt", -6, "America/Chicago"),
    ("mst", "mdt", -7, "America/Denver"),
    ("pst", "pdt", -8, "America/Los_Angeles"),
    ("aest", "aedt", 10, "Australia/Sydney"),
    ("acst", "acdt", 9.5, "Australia/Adelaide"),
    ("nzst", "nzdt", 12, "Pacific/Auckland"),
]
_ALL_YEAR = {"jst": 9, "kst": 9, "awst": 8, "hkt": 8, "sgt": 8, "msk": 3, "sast": 2, "brt": -3, "hst": -10}
OFFSETS = {"z": 0.0, "utc": 0.0, **_ALL_YEAR} | {
    name: hours + shift for *names, hours, _ in _FAMILIES for shift, name in enumerate(names)
}
SUMMER_NAMES = {summer for _, summer, _, _ in _FAMILIES}
COMMON_ZONES = list(dict.fromkeys(zone for *_, zone in _FAMILIES))
_PREVAILING = {
    "ept": "America/New_York",
    "cpt": "America/Chicago",
    "mpt": "America/Denver",
    "ppt": "America/Los_Angeles",
}
_IN_WORDS = {
    r"central europe(?:an)? (?:summer|local)|mitteleuropaische sommerzeit": "cet cest",
    r"central europe(?:an)?(?: standard)? time|mitteleuropaische\w? zeit": "cet",
    r"eastern europe(?:an)?(?: standard)? time": "eet",
    r"western europe(?:an)?(?: standard)? time": "wet",
    r"(?:uk|british)(?: local| summer| clock)? time": "gmt bst",
    r"greenwich mean time": "gmt",
    r"universal time|zulu": "utc",
    r"australian eastern standard|nem time": "aest",
    r"australian \w+": "",
} | {
    pattern: f"{region[0]}{kind}t"
    for region in ("eastern", "central", "mountain", "pacific")
    for pattern, kind in [
        (f"{region} standard", "s"),
        (f"{region}(?: daylight| prevailing| time| date|$)|(?:^|(?<=time )){region[0]}t$", "p"),
    ]
}
ZONE_NAME = re.compile(
    r"(?<![a-z])(?:africa|america|asia|atlantic|australia|brazil|canada|etc|europe|indian|pacific|us)(?:/[\w+-]+){1,2}",
    re.IGNORECASE,
)
_SHIFT = r"([-+\u2212\u2013]) ?(\d\d?)(?::?(\d\d)|(\.\d+))?(?!\d)"


@functools.cache
def _zone_names() -> dict[str, str]:
    return {zone.lower(): zone for zone in sorted(zoneinfo.available_timezones())}


def _hours(shift: re.Match[str]) -> float:
    return (1 if shift[1] == "+" else -1) * (int(shift[2]) + int(shift[3] or 0) / 60 + float(shift[4] or 0))


def offset_in(cell: str) -> float | None:
    """Seconds east of UTC, from an abbreviation or an offset that stands alone: EDT, UTC+1, -05:00, -5 or 3600."""
    text = cell.strip().lower().removesuffix("e0")
    if text in OFFSETS:
        return 3600 * OFFSETS[text]
    if re.fullmatch(r"-?[1-9]\d{3,4}", text) and int(text) % 1800 == 0 and abs(int(text)) <= 14 * 3600:
        return float(text)
    shift = re.fullmatch(rf"(?:utc|gmt)? ?{_SHIFT}(?: ?h(?:ours?|rs?)?)?", f"+{text}" if text[:1].isdigit() else text)
    return 3600 * _hours(shift) if shift and abs(_hours(shift)) <= 14 else None


def zones_in(text: str) -> list[str]:
    """The zones that a heading may mean, likeliest first. CET alone may or may not move to summer time."""
    for name in ZONE_NAME.findall(text):
        zone = _zone_names().get(name.lower())
        # These names have the sign the other way round: Etc/GMT-1 is an hour ahead.
        if name.lower().startswith("etc/"):
            return [fixed_zone(pd.Timestamp(0, tz=zone).utcoffset().total_seconds() / 3600)] if zone else []
        if zone:
            return [zone]
    if (shift := re.search(rf"(?:UTC|GMT) ?{_SHIFT}", text, re.IGNORECASE)) and abs(_hours(shift)) <= 14:
        rest = text[shift.end() :]
        # "UTC+1/+2" and "(UTC+01:00) Berlin" name a local clock by its winter offset.
        cities = [f"europe/{city.lower()}" for city in re.findall(r"^\) *(\w+)", rest)]
        local = [_zone_names()[city] for city in cities if city in _zone_names()]
        if re.match(r"(?i) ?/ ?(?:UTC|GMT)? ?[-+]\d", rest) or re.search(r"[CEMP]?[DES]ST|[ECMP]DT", text):
            local += [zone for *_, hours, zone in _FAMILIES if hours == _hours(shift)]
        return local[:1] or [fixed_zone(_hours(shift))]
    if shift:
        return []
    spelt = words_of(text)
    for pattern, abbreviation in _IN_WORDS.items():
        spelt = re.sub(rf"\b(?:{pattern})\b", abbreviation, spelt)
    words = spelt.split()
    for winter, summer, hours, zone in _FAMILIES:
        if summer in words and (winter in words or summer != "west"):
            return [zone]
        if winter in words:
            return [fixed_zone(hours)] if winter in ("gmt", "aest", "acst") else [zone, fixed_zone(hours)]
    if any(re.fullmatch(r"(?:hour|time|date|datetime|timestamp|minutes\d+)?utc", word) for word in words):
        return ["UTC"]
    others = _PREVAILING | {name: fixed_zone(hours) for name, hours in _ALL_YEAR.items()}
    return [zone for name, zone in others.items() if name in words][:1]


def zone_of_offsets(wall: np.ndarray, offset: np.ndarray) -> str:
    """A clock that stamps with these offsets keep."""
    if (offset == offset[0]).all():
        return fixed_zone(offset[0] / 3600)
    every = max(1, len(wall) // 5000)
    wall, offset = wall[::every], offset[::every]
    instants = pd.DatetimeIndex(wall - offset.astype("timedelta64[s]"), tz="UTC")
    fits = (zone for zone in COMMON_ZONES if (instants.tz_convert(zone).tz_localize(None) == wall).mean() > 0.99)
    return next(fits, "UTC")


def fixed_zone(hours: float) -> str:
    minutes = round(abs(hours) * 60)
    return f"UTC{'-' if hours < 0 else '+'}{minutes // 60:02}:{minutes % 60:02}" if minutes else "UTC"
