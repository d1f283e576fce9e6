"""What providers' files leave unsaid: their clock, which end a stamp marks, and their units."""

import re
from dataclasses import dataclass, field

from jaxval.data._words import squeezed
from jaxval.data.files._table import Table


@dataclass(frozen=True)
class Provider:
    name: str | None = None
    # Patterns that must all be found in the header: its names in lower case and without spaces, between bars.
    signs: tuple[str, ...] = ()
    zone: str | None = None
    stamps: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    # None leaves it to the data whether -999 is a value.
    missing: tuple[float, ...] | None = None
    # By a pattern for the whole name of a column, spelt likewise.
    units: dict[str, str] = field(default_factory=dict)
    # Before this year the provider's clock is in doubt.
    clock_since: int = 0

    def unit_of(self, name: str) -> str | None:
        return next((unit for pattern, unit in self.units.items() if re.fullmatch(pattern, squeezed(name))), None)


_SMARD = r"(original|berechnete)aufl|(original|calculated)resolutions|(deutschland/luxemburg|germany/luxembourg)\["
_PROVIDERS = [
    Provider("SMARD", (_SMARD, r"\|datum"), "Europe/Berlin", date_order="day-first", decimal=",", missing=()),
    Provider("SMARD", (_SMARD,), "Europe/Berlin", decimal=".", missing=()),
    Provider(
        "ENTSO-E", (r"\|mtu[(|]|\|time\((cet|eet|wet|utc).*load",), date_order="day-first", decimal=".", missing=()
    ),
    # The market keeps Eastern Standard Time all year, and stamps the end of each interval.
    Provider(
        "AEMO",
        (r"\|settlementdate\|", r"\|(rrp|totaldemand|duid|regionid)\|"),
        "UTC+10:00",
        "end",
        "day-first",
        missing=(),
        units={"rrp": "AUD/MWh", "totaldemand|scadavalue": "MW"},
    ),
    Provider(
        "Energinet",
        (r"\|(hour|time|minutes\d+)(dk)\|",),
        "Europe/Copenhagen",
        date_order="day-first",
        missing=(),
        units={".*price.*eur": "EUR/MWh", ".*price.*dkk": "DKK/MWh", ".*mwh": "MWh"},
    ),
    Provider(
        "NESO",
        (r"\|settlementperiod\|", r"\|(nd|tsd|englandwalesdemand)\|"),
        "Europe/London",
        missing=(),
        units={"nd|tsd|.*(demand|generation|capacity|flow|pumping|transfer|stor)": "MW"},
    ),
    Provider(
        "Elexon",
        (r"\|settlementperiod\|", r"\|settlement(date|day)\|"),
        "Europe/London",
        missing=(),
        units={"(system.*)?price": "GBP/MWh", "volume": "MWh"},
    ),
    # Wind is the mean over the hour, or the ten minutes, before the stamp.
    Provider(
        "Deutscher Wetterdienst",
        (r"\|messdatum", r"\|stationsid\|"),
        "UTC",
        "end",
        decimal=".",
        missing=(-999.0,),
        units={r"f|f[fmx]|f[fxn]x?\d+": "m/s"},
        clock_since=2002,
    ),
    Provider(
        "ERCOT",
        (r"\|(hourend(ing)?|deliveryhour)\|", r"\|(ercot|coast|dstflag|repeatedhourflag)\|"),
        "America/Chicago",
        date_order="month-first",
        missing=(),
        units={
            "ercot|total|coast|east|f(ar)?west|northc?|[ns]cent|south(ern|c)?|west": "MW",
            ".*price": "USD/MWh",
        },
    ),
    Provider("Trading Hub Europe", (r"\|gastag\|",), date_order="day-first", decimal=","),
]


def provider_of(table: Table) -> Provider:
    header = f"|{'|'.join(map(squeezed, table.names))}|"
    return next((known for known in _PROVIDERS if all(re.search(sign, header) for sign in known.signs)), Provider())
