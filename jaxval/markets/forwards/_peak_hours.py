"""The hours that a market's peak contracts deliver, on its own clock."""

import pandas as pd

from jaxval._errors import warn

_CONTINENTAL = (8, 20)
_CENTRAL_EUROPE = (
    "Amsterdam Belgrade Berlin Bratislava Brussels Budapest Copenhagen Ljubljana Luxembourg Madrid Oslo Paris Prague "
    "Rome Stockholm Vienna Zagreb Zurich"
)
_HOLIDAYS = "Public holidays count as working days here, which they do not in that market."
# By clock: the hours, and what is in doubt about them.
_MARKETS: dict[str, tuple[tuple[int, int], str]] = {
    **{f"Europe/{city}": (_CONTINENTAL, "") for city in _CENTRAL_EUROPE.split()},
    **dict.fromkeys(["CET", "Asia/Tokyo"], (_CONTINENTAL, "")),
    # Portugal trades on Madrid's clock.
    **dict.fromkeys(["Europe/London", "Europe/Belfast", "GB", "Europe/Lisbon"], ((7, 19), "")),
    "Europe/Dublin": ((7, 19), "That is a guess, taken from Britain."),
    "Europe/Warsaw": (_CONTINENTAL, "That is a guess: the Polish exchange's own peak is 7 to 22."),
    **{
        f"Europe/{city}": (
            (9, 21),
            "That is a guess: it is 8 to 20 in Central Europe, whose clock most contracts keep.",
        )
        for city in ("Athens", "Bucharest", "Helsinki", "Riga", "Sofia", "Tallinn", "Vilnius")
    },
    **dict.fromkeys(["America/New_York", "America/Toronto", "US/Eastern"], ((7, 23), _HOLIDAYS)),
    **dict.fromkeys(["America/Chicago", "US/Central"], ((6, 22), _HOLIDAYS)),
    **dict.fromkeys(
        ["America/Los_Angeles", "US/Pacific"], ((6, 22), "Western contracts also deliver on Saturdays; these do not.")
    ),
    **dict.fromkeys(
        ["UTC+10:00", *(f"Australia/{city}" for city in ("Brisbane", "Hobart", "Melbourne", "Sydney"))],
        ((7, 22), "That is a guess, since Australian contracts differ."),
    ),
}


def peak_hours_on(hours: pd.DatetimeIndex, given: tuple[int, int] | None, quoted: bool) -> tuple[int, int]:
    """The user's peak hours, or else those of the market that keeps the clock of `hours`.

    Doubts are voiced only where peak prices are `quoted`, since nothing else depends on the hours.
    """
    clock = str(hours.tz or "UTC")
    usual, doubt = _MARKETS.get(clock, (_CONTINENTAL, "That is a guess, since this market's hours are not known."))
    begin, end = given or usual
    taken = f"Peak hours were taken as {begin}:00 to {end}:00, Monday to Friday, in {clock}."
    if quoted and clock not in _MARKETS and clock.removeprefix("Etc/").startswith(("UTC", "GMT", "+", "-")):
        warn(f'{taken} A market counts them on its local clock: set data.timezone, such as "Europe/Berlin".')
    elif quoted and doubt and given is None:
        warn(f"{taken} {doubt} Set forwards.peak_hours to confirm or change them.")
    return begin, end
