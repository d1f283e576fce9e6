"""The market documents of ENTSO-E's web service, as one table with a row for each interval of each series."""

import re
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd

from jaxval._errors import InputError, warn
from jaxval.data._numbers import is_number
from jaxval.data._words import counted
from jaxval.data.files._header import NoTableError
from jaxval.data.files._table import Table, check_cells

TITLE = "ENTSO-E market document"
# By psrType, from B01 on, as in ENTSO-E's code list.
_PRODUCTION_TYPES = (
    "Biomass|Fossil Brown coal/Lignite|Fossil Coal-derived gas|Fossil Gas|Fossil Hard coal|Fossil Oil|Fossil Oil shale|"
    "Fossil Peat|Geothermal|Hydro Pumped Storage|Hydro Run-of-river and poundage|Hydro Water Reservoir|Marine|Nuclear|"
    "Other renewable|Solar|Waste|Wind Offshore|Wind Onshore|Other|AC Link|DC Link|Substation|Transformer|Energy storage"
)
_TYPE_NAMES = {f"B{number:02}": name for number, name in enumerate(_PRODUCTION_TYPES.split("|"), start=1)}
_UNITS = {"MAW": "MW", "MWH": "MWh", "KWT": "kW", "KWH": "kWh", "GWH": "GWh"}
_DIRECTIONS = {"inBiddingZone_Domain.mRID": "generation", "outBiddingZone_Domain.mRID": "consumption"}
_CALENDAR_STEPS = {"D": "days", "W": "weeks", "M": "months", "Y": "years"}


def is_market_document(root: Element) -> bool:
    return root.tag.endswith("MarketDocument")


def table_of_market_document(root: Element) -> Table:
    frames, rows, carried = [], 0, 0
    for series in root.iter("TimeSeries"):
        facts, curve = _facts(series), series.findtext("curveType", "").strip()
        for period in (child for child in series if child.find("Point") is not None):
            for labels, points in _points(period).items():
                # Type A03 holds each value until the next point. In any other, a point left out is a gap.
                frame = _intervals(period, points, curve in ("A03", ""), rows)
                carried += 0 if curve else len(frame) - len(points)
                rows += len(frame)
                names = [name for name in frame if name not in ("start", "end")]
                units = {f"{name} unit": _unit(series, name) for name in names}
                resolution = {"resolution": period.findtext("resolution", "").strip()}
                frames.append(frame.assign(**(facts | dict(labels) | resolution | units)))
    if not frames:
        reason = root.findtext(".//Reason/text", "it has no points").strip()[:300]
        raise NoTableError(f"ENTSO-E sent no data ({reason}). Change the request, and download it again.")
    if carried:
        warn(f"It names no curve type, so the previous value was held over {counted(carried, 'missing point')}.")
    if len({frame["start"].dtype for frame in frames}) > 1:
        raise InputError("it mixes daily or longer steps with shorter ones. Download each resolution by itself.")
    check_cells(rows, len({name for frame in frames for name in frame}))
    whole = pd.concat(frames).set_axis(pd.RangeIndex(1, rows + 1))
    columns = [cells if cells.dtype.kind == "M" else cells.fillna("").astype("str") for _, cells in whole.items()]
    return Table(list(whole), columns, [""] * len(columns), TITLE, row_noun="point")


def _facts(series: Element) -> dict[str, str]:
    """What may tell this series from the document's others."""
    facts = {"area": "", "sequence": "1"}
    for child in series:
        text = (child.text or "").strip()
        if child.tag in _DIRECTIONS:
            facts |= {"area": text, "direction": _DIRECTIONS[child.tag]}
        elif child.tag in ("in_Domain.mRID", "area_Domain.mRID"):
            facts["area"] = text
        elif child.tag.startswith("classificationSequence"):
            facts["sequence"] = text
        elif child.tag == "MktPSRType":
            code = child.findtext("psrType", "").strip()
            facts |= {"production type": _TYPE_NAMES.get(code, code), "psrType": code}
            if name := child.findtext("PowerSystemResources/name"):
                facts["resource"] = name.strip()
        elif text and not is_number(text) and not re.search("^mRID$|curveType|_Unit|[dD]ate|[tT]ime", child.tag):
            facts[child.tag] = text
    return facts


def _unit(series: Element, name: str) -> str:
    units = {child.tag.partition("_")[0]: (child.text or "").strip() for child in series if "_Unit" in child.tag}
    if "price" not in name.lower():
        return _UNITS.get(units.get("quantity", ""), units.get("quantity", ""))
    per = _UNITS.get(units.get("price", ""), units.get("price"))
    return "/".join(filter(None, [units.get("currency"), per]))


def _points(period: Element) -> dict[tuple[tuple[str, str], ...], list[dict[str, str]]]:
    """Points by their own labels, such as the category of an imbalance price."""
    points: dict[tuple[tuple[str, str], ...], list[dict[str, str]]] = {}
    for point in period.iterfind("Point"):
        cells = {child.tag: (child.text or "").strip() for child in point if not len(child)}
        labels = tuple((tag, cells.pop(tag)) for tag in list(cells) if re.search("category|direction|[tT]ype", tag))
        points.setdefault(labels, []).append(cells)
    return points


def _intervals(period: Element, points: list[dict[str, str]], held: bool, rows_so_far: int) -> pd.DataFrame:
    resolution = period.findtext("resolution", "").strip()
    step = re.fullmatch(r"P(T?)([1-9]\d{0,3})([HMSDWY])", resolution)
    first, last = (
        pd.to_datetime(period.findtext(f"timeInterval/{end}"), utc=True, format="ISO8601", errors="coerce")
        for end in ("start", "end")
    )
    positions = [point.pop("position", "") for point in points]
    whole = step and step[3] in ("HMS" if step[1] else "DWMY") and not (pd.isna(first) or pd.isna(last))
    if not step or not whole or not all(re.fullmatch(r"[0-9]{1,9}", position) for position in positions):
        raise InputError("a Period lacks its start, its end, its resolution or a point's position. Download it again.")
    if step[1]:
        length = pd.Timedelta(resolution)
        check_cells(rows_so_far + (last - first) // length, 8)
        edges = pd.date_range(first, last, freq=length, unit="us")
    else:
        # These begin at a local midnight, which is written in UTC.
        first, last = (time.tz_localize(None).round("D") for time in (first, last))
        edges = pd.date_range(first, last, freq=pd.DateOffset(**{_CALENDAR_STEPS[step[3]]: int(step[2])}), unit="us")
    values = pd.DataFrame(points, np.array(positions, int) - 1).fillna("").sort_index()
    if values.index.has_duplicates or values.index[0] < 0 or values.index[-1] >= len(edges) - 1:
        raise InputError(
            f"the Period from {first:%Y-%m-%d %H:%M} has points twice, or beyond its ends. Download it again."
        )
    if held:
        check_cells(rows_so_far + len(edges), len(values.columns))
        values = values.reindex(range(values.index[0], len(edges) - 1), method="ffill")
    ends = {"end": edges[values.index + 1]} if step[1] else {}
    return pd.DataFrame(
        {"start": edges[values.index]} | ends | {name: cells.to_numpy() for name, cells in values.items()}
    )
