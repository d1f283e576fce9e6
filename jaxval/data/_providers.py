"""What providers' files leave unsaid: their clock, which end a stamp marks, and their units."""

import re
from dataclasses import dataclass, field

from jaxval.data._table import Table
from jaxval.data._words import folded


@dataclass(frozen=True)
class Provider:
    name: str | None = None
    # Patterns that must all be found in the header: its names in lower case, between bars.
    signs: tuple[str, ...] = ()
    zone: str | None = None
    stamps: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    # None leaves it to the data whether -999 is a value.
    missing: tuple[float, ...] | None = None
    # By a pattern for the whole name of a column.
    units: dict[str, str] = field(default_factory=dict)

    # Before this year the provider's clock is in doubt.
    clock_since: int = 0

    def unit_of(self, name: str) -> str | None:
        return next((unit for pattern, unit in self.units.items() if re.fullmatch(pattern, folded(name))), None)


_SMARD = r"(original|berechnete) ?aufl|(original|calculated) resolutions|(deutschland/luxemburg|germany/luxembourg) ?\["
_PROVIDERS = [
    Provider("SMARD", (_SMARD, r"\|datum"), "Europe/Berlin", date_order="day-first", decimal=",", missing=()),
    Provider("SMARD", (_SMARD,), "Europe/Berlin", decimal=".", missing=()),
    Provider(
        "ENTSO-E", (r"\|mtu\b|\|time \((cet|eet|wet|utc).*load",), date_order="day-first", decimal=".", missing=()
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
        (r"\|settlement.?period\|", r"\|(nd|tsd|england_wales_demand)\|"),
        "Europe/London",
        missing=(),
        units={"nd|tsd|.*_(demand|generation|capacity|flow|pumping|transfer|stor)": "MW"},
    ),
    Provider(
        "Elexon",
        (r"\|settlement.?period\|", r"\|settlement.?(date|day)\|"),
        "Europe/London",
        missing=(),
        units={"(system.*)?price": "GBP/MWh", "volume": "MWh"},
    ),
    # Wind is the mean over the hour, or the ten minutes, before the stamp.
    Provider(
        "Deutscher Wetterdienst",
        (r"\|mess_datum", r"\|stations_id\|"),
        "UTC",
        "end",
        decimal=".",
        missing=(-999.0,),
        units={r"f|f[fmx]|f[fxn]x?_\d+": "m/s"},
        clock_since=2002,
    ),
    Provider(
        "ERCOT",
        (r"\|(hour.?end(ing)?|delivery.?hour)\|", r"\|(ercot|coast|dstflag|repeated hour flag)\|"),
        "America/Chicago",
        date_order="month-first",
        missing=(),
        units={
            "ercot|total|coast|east|f(ar_)?west|north(_c)?|[ns]cent|south(ern|_c)?|west": "MW",
            ".*price": "USD/MWh",
        },
    ),
    Provider("Trading Hub Europe", (r"\|gastag\|",), date_order="day-first", decimal=","),
]


def provider_of(table: Table) -> Provider:
    header = f"|{'|'.join(map(folded, table.names))}|"
    return next((known for known in _PROVIDERS if all(re.search(sign, header) for sign in known.signs)), Provider())
