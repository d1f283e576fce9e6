"""The clock of a station's stamps, from the metadata that the Deutscher Wetterdienst packs with its data."""

import dataclasses
import re

from jaxval.data.files._table import ClockPeriod, Table

METADATA = "Metadaten_Parameter"
PRODUCT = "produkt_"


def with_clocks(tables: dict[str, Table], metadata: list[bytes]) -> dict[str, Table]:
    periods = tuple(period for content in metadata for period in _periods(content.decode("cp1252", "replace")))
    return {name: dataclasses.replace(table, clocks=periods) for name, table in tables.items()}


def _periods(text: str) -> list[ClockPeriod]:
    names, *rows = ([cell.strip() for cell in line.split(";")] for line in text.lower().split("\n"))
    periods = []
    for row in rows:
        cells = dict(zip(names, row, strict=False))
        first = cells.get("von_datum", "")[:8]
        # MEZ here never moves to summer time.
        if (clock := re.search(r"\b(utc|mez)\b", cells.get("zusatz-info", ""))) and first.isdecimal():
            zone = "UTC" if clock[1] == "utc" else "UTC+01:00"
            periods.append(ClockPeriod(int(first), cells.get("parameter", ""), zone))
    return sorted(periods)
