"""The series of a case, in the study's units and on a regular index."""

import datetime
from collections.abc import Mapping
from typing import Literal

import pandas as pd

from jaxval._errors import InputError, warn
from jaxval._limits import MAX_ROWS
from jaxval.data._part import Gaps, Part
from jaxval.data._session import reading
from jaxval.data._spec import DataSection, SeriesSpec, Source
from jaxval.data._units import Quantity
from jaxval.data.times._clock import DAY, HOUR, UTC, edges_over, midnight, spell, step_name, zone_named

Step = Literal["hour", "day"] | None


def load_series(
    spec: SeriesSpec,
    key: str,
    window: DataSection,
    *,
    quantity: Quantity | None,
    step: Step = None,
    gaps: Gaps = "error",
) -> pd.Series:
    """One series of a case, named `key` in messages. See `load_aligned`."""
    return load_aligned({key: (spec, key, quantity)}, window, step=step, gaps=gaps)[key]


def load_aligned(
    series: Mapping[str, tuple[SeriesSpec, str, Quantity | None]],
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
    parts: list[Part] = []
    with reading():
        for name, (spec, key, quantity) in series.items():
            for place, term in enumerate(spec if isinstance(spec, list) else [spec]):
                if isinstance(term, Source):
                    term_key = f"{key}[{place}]" if isinstance(spec, list) else key
                    parts.append(Part.read(name, term, term_key, quantity, window))
                else:
                    constants[name] += term
    zone = zone_named(window.timezone) if window.timezone else _own_zone(parts)
    finest = min((part.step(window, zone) for part in parts), default=DAY)
    length = {"hour": HOUR, "day": DAY}[step] if step else finest
    edges = _shared_edges(parts, [key for _, key, _ in series.values()], window, zone, length, own_step=not step)
    index = pd.date_range(edges[0].date(), periods=len(edges) - 1, unit="us") if length == DAY else edges[:-1]
    frame = pd.DataFrame(constants, index=index.rename("date" if length == DAY else "time"))
    for part in parts:
        frame[part.name] += part.between(edges, length, gaps)
    return frame


def _own_zone(parts: list[Part]) -> datetime.tzinfo:
    timed = [part for part in parts if not part.intervals.daily]
    zones = [part.intervals.starts.tz for part in timed if part.intervals.zoned]
    if len(set(map(str, zones))) > 1:
        warn(f"The series keep different clocks, so days are counted in {zones[0]}. Set data.timezone to choose.")
    return zones[0] if zones else UTC


def _shared_edges(
    parts: list[Part], keys: list[str], window: DataSection, zone: datetime.tzinfo, length: pd.Timedelta, own_step: bool
) -> pd.DatetimeIndex:
    spans = [part.span(window, zone) for part in parts]
    if not spans:
        if not (window.from_ and window.to):
            raise InputError(f"{', '.join(keys)}: a constant has no dates. Give a file, or set data.from and data.to.")
        spans = [(midnight(window.from_, zone), midnight(window.to + datetime.timedelta(days=1), zone))]
    first, last = max(begin for begin, _ in spans), min(end for _, end in spans)
    daily = length == DAY or all(part.intervals.daily for part in parts)
    if first >= last:
        ranges = (
            f"{part.label} runs from {spell(begin, daily)} to {spell(end - length, daily)}"
            for part, (begin, end) in zip(parts, spans, strict=True)
        )
        raise InputError(f"The series do not overlap: {'; '.join(ranges)}. Give data for a common period.")
    subject = parts[0].label if parts else keys[0]
    if (last - first) / length > MAX_ROWS:
        raise InputError(f"{subject}: the period has over {MAX_ROWS:,} steps. Shorten it by `from` and `to`.")
    # With no step asked for, hours that begin at half past are left as they are.
    finest = [part.intervals for part in parts if own_step and length < DAY and not part.intervals.daily]
    anchors = [
        start for own in finest for start in own.starts[(own.ends - own.starts == length) & (own.ends > first)][:1]
    ]
    edges = edges_over(first, last, length, *anchors[:1])
    edges = edges[int(edges[0] < first) : len(edges) - int(edges[-1] > last)]
    if len(edges) < 2:
        raise InputError(f"{subject}: the data covers no whole step of {step_name(length)}. Give more data.")
    if cut := [part.label for part, span in zip(parts, spans, strict=False) if span != (edges[0], edges[-1])]:
        reason = "that all series share" if len(set(spans)) > 1 else f"made of whole steps of {step_name(length)}"
        period = f"{spell(edges[0], length == DAY)} to {spell(edges[-2], length == DAY)}"
        warn(f"{', '.join(cut)}: only the period {reason} was used, {period}.")
    return edges
