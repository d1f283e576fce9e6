"""One series for a Python user."""

import datetime
from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_args

import pandas as pd

from jaxval._errors import InputError
from jaxval._schema import validate
from jaxval.data._load import Step, load_series
from jaxval.data._part import Gaps
from jaxval.data._spec import DataSection, Source
from jaxval.data._units import Quantity


def read_series(
    file: str | Path | Sequence[str | Path] | pd.Series | pd.DataFrame,
    column: str | None = None,
    *,
    quantity: Quantity | None = None,
    step: Step = None,
    gaps: Gaps = "keep",
    timezone: str | None = None,
    start: datetime.date | str | None = None,
    end: datetime.date | str | None = None,
    **keys: Any,
) -> pd.Series:
    """A column of a file, of several files or of a pandas object, on a regular index.

    `quantity` is what the series should come as: "power" (MW), "energy" (MWh a step), "speed" (m/s) or "price".
    By default the column's unit decides. `step` resamples to "hour" or "day", summing energy and averaging the rest.
    Gaps are NaN, or with `gaps="error"` refused. `timezone`, `start` and `end` are a case's `data.timezone`, `from`
    and `to`. `keys` are the other keys of a series, such as `where`, `unit` and `fill`.
    """
    choices = {"quantity": (quantity, [*get_args(Quantity), None]), "step": (step, ["hour", "day", None])}
    for name, (given, allowed) in (choices | {"gaps": (gaps, list(get_args(Gaps)))}).items():
        if given not in allowed:
            raise InputError(f"{name}: must be one of {', '.join(map(repr, allowed))}, but is {given!r}.")
    from_pandas = isinstance(file, pd.Series | pd.DataFrame)
    source = validate(Source, {"values" if from_pandas else "file": file, "column": column} | keys)
    window = validate(DataSection, {"timezone": timezone, "from": start, "to": end})
    series = load_series(source, "series" if from_pandas else "", window, quantity=quantity, step=step, gaps=gaps)
    return series.rename(column or (file.name if isinstance(file, pd.Series) else None))
