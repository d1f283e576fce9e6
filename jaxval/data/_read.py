"""From a source's files to values over intervals."""

import hashlib
from pathlib import Path

import numpy as np
import pandas as pd

from jaxval._errors import InputError, warn
from jaxval._schema import suggest
from jaxval.data._clock import DAY, zone_named
from jaxval.data._intervals import Intervals
from jaxval.data._session import once, reading
from jaxval.data._spec import Source
from jaxval.data._units import unit_in


def read_intervals(source: Source, timezone: str | None) -> Intervals:
    if isinstance(source.values, pd.Series):
        frame, column = source.values.to_frame("value"), "value"
    else:
        frame, column = once(source.file, lambda: _tidy(Path(str(source.file)))), str(source.column)
    if column not in frame:
        raise InputError(f"there is no column {column!r}. {suggest(column, list(frame))}")
    values = frame[column].astype(float)
    if source.by:
        values = values.groupby([values.index, frame[source.by]]).agg(source.duplicates or "mean")
        values = values.unstack().agg(source.combine, axis=1)
    elif values.index.has_duplicates:
        if not source.duplicates:
            raise InputError('time stamps repeat. Set duplicates = "mean", "first" or "last".')
        warn(f"Repeated time stamps in {column} were merged.")
        values = values.groupby(level=0).agg(source.duplicates)
    values = values.sort_index()
    starts = pd.DatetimeIndex(values.index).as_unit("us")
    if (starts == starts.normalize()).all():
        starts, step = starts.tz_localize(None), DAY
    else:
        starts = starts if starts.tz else starts.tz_localize(zone_named(source.timezone or timezone or "UTC"))
        step = (starts[1:] - starts[:-1]).min()
    return Intervals(starts, starts + step, np.array(values), unit_in(column))


def _tidy(path: Path) -> pd.DataFrame:
    if not path.is_file():
        raise InputError("there is no such file. Paths are relative to the case file.")
    with reading() as current:
        current.hashes[str(path)] = hashlib.sha256(path.read_bytes()).hexdigest()
    frame = pd.read_csv(path, comment="#")
    time = next(name for name in frame if str(frame[name].iloc[0])[:4].isdigit() and "-" in str(frame[name].iloc[0]))
    aware = str(frame[time].iloc[0]).endswith("Z") or "+" in str(frame[time].iloc[0])
    return frame.set_index(pd.to_datetime(frame.pop(time), utc=aware))
