"""One series for a Python user."""

import datetime
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

import pandas as pd

from jaxval._errors import InputError
from jaxval._schema import validate
from jaxval._types import Unchecked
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
    **keys: Unchecked,
) -> pd.Series:
    """A column of a file, of several files or of a pandas object, on a regular index.

    Args:
        file: A path, a pattern, a list of either, or a pandas series or frame.
        column: Its name, with or without its unit. Needed when several columns hold numbers.
        quantity: What the series should come as: "power" (MW), "energy" (MWh a step), "speed" (m/s) or "price"
            (per MWh). By default the column's unit decides.
        step: "hour" or "day" resamples, summing energy and averaging the rest.
        gaps: "keep" leaves them as NaN, and "error" refuses them.
        timezone: A case's `data.timezone`: the clock of the result, and of stamps that name none.
        start: The first day used.
        end: The last day used, itself included.
        **keys: The other keys of a series, such as `where`, `unit` and `fill`.

    Returns:
        A pandas series, indexed by the start of each interval.

    Example:
        >>> price = jaxval.read_series("prices.csv", "Germany", timezone="Europe/Berlin")  # doctest: +SKIP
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
