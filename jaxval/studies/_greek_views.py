"""The table and the chart of Greeks that every study shares."""

import dataclasses

import numpy as np
import pandas as pd

from jaxval.studies._charts import Bars, Chart
from jaxval.studies._keys import value_at
from jaxval.studies._result import Result, plain

_MOST_BARS = 15


def with_greek_views(result: Result) -> Result:
    if not getattr(result, "greeks", None):
        return result
    table, shown = _table(result), result.presentation
    tables, charts = shown.tables | {"greeks": table}, shown.charts | {"greeks": _chart(table)}
    return dataclasses.replace(result, presentation=dataclasses.replace(shown, tables=tables, charts=charts))


def _table(result: Result) -> pd.DataFrame:
    """One row for each number, with the input's value in `at`. `per_percent` puts Greeks of all units on one scale."""
    inputs = plain(result.case, "case") | {"model": plain(result.model, "model")}
    rows = []
    for name, greek in getattr(result, "greeks", {}).items():
        for place in np.ndindex(np.shape(greek.mean)):
            key = name + "".join(f"[{index}]" for index in place)
            at, one = value_at(inputs, key), greek[place] if place else greek
            unit = result.presentation.greek_units.get(name, "")
            rows.append((key, one.mean, one.stderr, unit, float(at) if isinstance(at, int | float) else np.nan))
    table = pd.DataFrame(rows, columns=["key", "mean", "stderr", "unit", "at"])
    return table.assign(per_percent=table["mean"] * table["at"].abs() / 100)


def _chart(table: pd.DataFrame) -> Chart:
    scalable = table[table["at"].abs() > 0]
    if scalable.empty:
        rows, label = table.assign(size=table["mean"], error=table["stderr"]), "Change for one unit of the input"
    else:
        rows = scalable.assign(size=scalable["per_percent"], error=scalable["stderr"] * scalable["at"].abs() / 100)
        label = "Change in the result when the input rises by 1% of its size"
    rows = rows.sort_values("size", key=np.abs, ascending=False, kind="stable").head(_MOST_BARS)
    caption = "Whiskers are one standard error."
    if len(rows) < len(table):
        caption += f" The {len(rows)} largest effects are drawn; the table has all {len(table)} Greeks."
    bars = Bars(list(rows["key"]), rows["size"].to_numpy(), rows["error"].to_numpy(), horizontal=True)
    return Chart("What moves the result", label, "", [bars], caption)
