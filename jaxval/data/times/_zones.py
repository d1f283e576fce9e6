"""The time zones that files name or imply."""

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
OFFSETS = {"z": 0.0, "utc": 0.0} | {
    name: hours + shift for *names, hours, _ in _FAMILIES for shift, name in enumerate(names)
}
SUMMER_NAMES = {summer for _, summer, _, _ in _FAMILIES}
COMMON_ZONES = list(dict.fromkeys(zone for *_, zone in _FAMILIES))
_PREVAILING = {"ept": "America/New_York", "cpt": "America/Chicago", "ppt": "America/Los_Angeles"}


def zones_in(text: str) -> list[str]:
    """The zones that a heading may mean, likeliest first. CET alone may or may not move to summer time."""
    for name in re.findall(r"[A-Za-z]+(?:/[A-Za-z_]+){1,2}", text):
        if name.lower().startswith(("europe", "america", "australia", "asia", "africa", "pacific", "atlantic")):
            known = {zone.lower(): zone for zone in zoneinfo.available_timezones()}
            if name.lower() in known:
                return [known[name.lower()]]
    if shift := re.search(r"(?:UTC|GMT) ?([-+]) ?(\d\d?)(?::?(\d\d))?", text, re.IGNORECASE):
        return [_fixed(float(f"{shift[1]}1") * (int(shift[2]) % 24 + int(shift[3] or 0) / 60))]
    words = words_of(text).split()
    for winter, summer, hours, zone in _FAMILIES:
        if summer in words and (winter in words or summer != "west"):
            return [zone]
        if winter in words:
            return [_fixed(hours)] if winter in ("gmt", "aest", "acst") else [zone, _fixed(hours)]
    if any(re.fullmatch(r"(?:hour|time|date|datetime|timestamp|minutes\d+)?utc", word) for word in words):
        return ["UTC"]
    return [zone for name, zone in _PREVAILING.items() if name in words]


def zones_in_title(title: str) -> list[str]:
    """Only what is said of the table's times counts, not the time at which it was exported."""
    found = re.search(r"(?:time ?zone|zeitzone|(?:times?|stamps|zeiten)(?: are| sind)? in)\b(.{1,40})", title, re.I)
    return zones_in(found[1]) if found else []


def zone_of_offsets(wall: np.ndarray, offset: np.ndarray) -> str:
    """A clock that stamps with these offsets keep."""
    if (offset == offset[0]).all():
        return _fixed(offset[0] / 3600)
    every = max(1, len(wall) // 5000)
    wall, offset = wall[::every], offset[::every]
    instants = pd.DatetimeIndex(wall - offset.astype("timedelta64[s]"), tz="UTC")
    fits = (zone for zone in COMMON_ZONES if (instants.tz_convert(zone).tz_localize(None) == wall).mean() > 0.99)
    return next(fits, "UTC")


def _fixed(hours: float) -> str:
    minutes = round(abs(hours) * 60)
    return f"UTC{'-' if hours < 0 else '+'}{minutes // 60:02}:{minutes % 60:02}" if minutes else "UTC"
