"""The series of a case, in the study's units and on a regular index."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from jaxval._errors import InputError, warn
from jaxval._limits import MAX_ROWS
from jaxval.data._clock import DAY, HOUR, UTC, edges_over, midnight, spell, step_name, zone_named
from jaxval.data._intervals import Intervals, resample
from jaxval.data._read import read_intervals
from jaxval.data._session import reading
from jaxval.data._spec import DataSection, SeriesSpec, Source
from jaxval.data._units import Quantity, Unit, understand

Step = Literal["hour", "day"] | None
Gaps = Literal["error", "keep"]

# Where gaps are kept, a step counts as observed when data covers this share of it.
_ENOUGH = 0.8
_OWN_UNITS = {"price": "EUR/MWh", "power": "MW", "energy": "MWh", "speed": "m/s"}
_ONE_DAY = datetime.timedelta(days=1)


def load_series(
    spec: SeriesSpec, key: str, window: DataSection, *, quantity: Quantity, step: Step = None, gaps: Gaps = "error"
) -> pd.Series:
    """One series of a case, named `key` in messages. See `load_aligned`."""
    return load_aligned({key: (spec, key, quantity)}, window, step=step, gaps=gaps)[key]


def load_aligned(
    series: Mapping[str, tuple[SeriesSpec, str, Quantity]],
    window: DataSection,
    *,
    step: Step = None,
    gaps: Gaps = "error",
) -> pd.DataFrame:
    """Several series, each given as (spec, case key, quantity), on one regular index.

    Power comes in MW, energy in MWh a step, speed in m/s and energy prices per MWh. With no `step`, the finest
    among the series is used. Days have a naive midnight index; shorter steps have their starts on the window's clock.
    Where `from` or `to` is not set, the index spans the time that the series share. `gaps="keep"` leaves NaN.
    """
    constants = dict.fromkeys(series, 0.0)
    parts: list[_Part] = []
    with reading():
        for name, (spec, key, quantity) in series.items():
            for place, term in enumerate(spec if isinstance(spec, list) else [spec]):
                term = Source(values=term) if isinstance(term, pd.Series | pd.DataFrame) else term
                if isinstance(term, Source):
                    term_key = f"{key}[{place}]" if isinstance(spec, list) else key
                    parts.append(_Part.read(name, term, term_key, quantity, window))
                else:
                    constants[name] += term
    zones = [part.intervals.starts.tz for part in parts if not part.intervals.daily]
    zone = zone_named(window.timezone) if window.timezone else zones[0] if zones else UTC
    if not window.timezone and len(set(map(str, zones))) > 1:
        warn(f"The series keep different clocks, so days are counted in {zone}. Set data.timezone to choose.")
    length = {"hour": HOUR, "day": DAY}[step] if step else min((part.intervals.step for part in parts), default=DAY)
    edges = _shared_edges(parts, [key for _, key, _ in series.values()], window, zone, length)
    index = pd.date_range(edges[0].date(), periods=len(edges) - 1, unit="us") if length == DAY else edges[:-1]
    frame = pd.DataFrame(constants, index=index.rename("date" if length == DAY else "time"))
    for part in parts:
        frame[part.name] += part.between(edges, length, gaps)
    return frame


@dataclass(frozen=True)
class _Part:
    """One source of a series, read but not yet resampled."""

    name: str
    label: str
    source: Source
    quantity: Quantity
    intervals: Intervals
    unit: Unit

    @classmethod
    def read(cls, name: str, source: Source, key: str, quantity: Quantity, window: DataSection) -> "_Part":
        files = source.file if isinstance(source.file, list) else [source.file] if source.file else []
        label = f"{key} ({', '.join(file.name for file in files)})" if files else key
        try:
            intervals = read_intervals(source, window.timezone)
            if np.isnan(intervals.values).all():
                raise InputError("the column holds no values. Choose another `column`.")
            return cls(name, label, source, quantity, intervals, _unit(source, intervals, quantity, label))
        except InputError as error:
            raise InputError(f"{label}: {error}") from None

    def span(self, window: DataSection, zone: datetime.tzinfo) -> tuple[pd.Timestamp, pd.Timestamp]:
        """The time asked for, and where that is open, the time that has data."""
        rows = self.intervals.on_clock(zone)
        known = rows.known()
        first, last = self.source.from_ or window.from_, self.source.to or window.to
        begin = midnight(first, zone) if first else known.starts[0]
        end = midnight(last + _ONE_DAY, zone) if last else (rows if self.source.fill else known).ends[-1]
        if begin >= min(end, self.reach(zone)) or end <= known.starts[0]:
            raise InputError(f"{self.label}: {self.extent(zone)}, outside the period asked for. Change `from` or `to`.")
        return begin, end

    def reach(self, zone: datetime.tzinfo) -> pd.Timestamp:
        """Filling may go past the last value as far as the file's rows do, or as far as its longest gap."""
        rows = self.intervals.on_clock(zone)
        known = rows.known()
        if not self.source.fill:
            return known.ends[-1]
        longest = (known.starts[1:] - known.ends[:-1]).max() if len(known.values) > 1 else pd.Timedelta(0)
        return max(rows.ends[-1], known.ends[-1] + longest)

    def extent(self, zone: datetime.tzinfo) -> str:
        starts, daily = self.intervals.known().on_clock(zone).starts, self.intervals.daily
        return f"the data runs from {spell(starts[0], daily)} to {spell(starts[-1], daily)}"

    def between(self, edges: pd.DatetimeIndex, length: pd.Timedelta, gaps: Gaps) -> np.ndarray:
        known, reach = self.intervals.known().on_clock(edges.tz), self.reach(edges.tz)
        steps = resample(
            known,
            edges,
            holds_energy=self.unit.quantity == "energy",
            as_energy=self.quantity == "energy",
            fill_until=reach if self.source.fill else None,
        )

        def these(chosen: np.ndarray) -> str:
            noun = {DAY: "days", HOUR: "hours"}.get(length, f"steps of {step_name(length)}")
            return f"{chosen.sum():,} of {len(chosen):,} {noun}, first {spell(edges[chosen.argmax()], length == DAY)}"

        if edges[0] < known.starts[0] or edges[-1] > reach:
            problem = f"{self.label}: {self.extent(edges.tz)}, which does not cover the period asked for."
            if gaps == "error":
                raise InputError(f"{problem} Change `from` or `to`.")
            warn(problem)
        if gaps == "error" and (steps.covered < 1).any():
            raise InputError(
                f"{self.label}: there are gaps, with values missing in {these(steps.covered < 1)}. "
                'Add fill = "previous" to carry values over them, or choose other `from` and `to`.'
            )
        if (filled := steps.covered > steps.observed).any():
            warn(f"{self.label}: gaps were filled with the previous value in {these(filled)}.")
        if (partial := (steps.covered < 1) & (steps.covered >= _ENOUGH)).any():
            warn(f"{self.label}: short gaps were bridged with the mean of the step's other values in {these(partial)}.")
        if (thin := (steps.covered > 0) & (steps.covered < _ENOUGH)).any():
            warn(f"{self.label}: values cover under {_ENOUGH:.0%} of {these(thin)}; these count as missing.")
        if self.intervals.step > length:
            how = "spread evenly" if self.unit.quantity == "energy" else "held"
            warn(f"{self.label}: each value was {how} over the steps of {step_name(length)} within it.")
        return np.where(steps.covered >= _ENOUGH, steps.values, np.nan) * (self.unit.factor * self.source.scale)


def _unit(source: Source, intervals: Intervals, quantity: Quantity, label: str) -> Unit:
    name = source.unit or intervals.unit
    unit = understand(name) if name else None
    if quantity == "other":
        return Unit("other", 1.0)
    if unit is None and source.unit:
        raise InputError(f"unit {name!r} is not known. Use one such as {_OWN_UNITS[quantity]!r}, with `scale`.")
    if unit is None:
        if source.file and quantity in ("power", "energy"):
            warn(f"{label}: no unit is given, so {_OWN_UNITS[quantity]} was assumed. Set `unit` to say which it is.")
        return Unit(quantity, 1.0)
    if unit.quantity != quantity and {unit.quantity, quantity} != {"power", "energy"}:
        raise InputError(
            f"the column is in {name}, where something like {_OWN_UNITS[quantity]} is needed. "
            "Choose another `column`, or set `unit`."
        )
    if not source.unit and unit.factor != 1 and (source.scale != 1 or quantity == "price"):
        scaled = f", before `scale` ({source.scale:g}) was applied" if source.scale != 1 else ""
        warn(f"{label}: the column is in {name}, so its values were multiplied by {unit.factor:g}{scaled}.")
    return unit


def _shared_edges(
    parts: list[_Part], keys: list[str], window: DataSection, zone: datetime.tzinfo, length: pd.Timedelta
) -> pd.DatetimeIndex:
    spans = [part.span(window, zone) for part in parts]
    if not spans:
        if not (window.from_ and window.to):
            raise InputError(f"{', '.join(keys)}: a constant has no dates. Give a file, or set data.from and data.to.")
        spans = [(midnight(window.from_, zone), midnight(window.to + _ONE_DAY, zone))]
    first, last = max(begin for begin, _ in spans), min(end for _, end in spans)
    daily = length == DAY or all(part.intervals.daily for part in parts)
    if first >= last:
        ranges = (
            f"{part.label} runs from {spell(begin, daily)} to {spell(end - length, daily)}"
            for part, (begin, end) in zip(parts, spans, strict=True)
        )
        raise InputError(f"The series do not overlap: {'; '.join(ranges)}. Give data for a common period.")
    if (last - first) / length > MAX_ROWS:
        raise InputError(f"{', '.join(keys)}: the period has over {MAX_ROWS:,} steps. Shorten it by `from` and `to`.")
    edges = edges_over(first, last, length)
    edges = edges[int(edges[0] < first) : len(edges) - int(edges[-1] > last)]
    if len(edges) < 2:
        raise InputError(f"{', '.join(keys)}: the data covers no whole step of {step_name(length)}. Give more data.")
    if cut := [part.label for part, span in zip(parts, spans, strict=False) if span != (edges[0], edges[-1])]:
        reason = "that all series share" if len(set(spans)) > 1 else f"made of whole steps of {step_name(length)}"
        period = f"{spell(edges[0], length == DAY)} to {spell(edges[-2], length == DAY)}"
        warn(f"{', '.join(cut)}: only the period {reason} was used, {period}.")
    return edges
