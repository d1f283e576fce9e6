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
    fitted = are_model_parameters(table)
    views = {"greeks": _chart("What moves the result", table)}
    # A model's many parameters would crowd out the inputs that the user controls.
    if len(table) > _MOST_BARS and 0 < fitted.sum() < len(table):
        views = {
            "greeks": _chart("What moves the result", table[~fitted]),
            "model_greeks": _chart("What in the model moves the result", table[fitted]),
        }
    tables, charts = shown.tables | {"greeks": table}, shown.charts | views
    return dataclasses.replace(result, presentation=dataclasses.replace(shown, tables=tables, charts=charts))


def are_model_parameters(table: pd.DataFrame) -> pd.Series:
    """Starting prices stand in `[model]` too, but they are the market's."""
    return table["key"].str.startswith("model.") & ~table["key"].str.contains(r"\bspot\b")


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


def _chart(title: str, table: pd.DataFrame) -> Chart:
    scalable = table[table["at"].abs() > 0]
    if scalable.empty:
        rows, label = table.assign(size=table["mean"], error=table["stderr"]), "Change for one unit of the input"
    else:
        rows = scalable.assign(size=scalable["per_percent"], error=scalable["stderr"] * scalable["at"].abs() / 100)
        label = "Change when the input rises by 1% of its size"
    units = table["unit"].str.extract("^(.+?) per ")[0].dropna().unique()
    label += f" ({units[0]})" if len(units) == 1 and not scalable.empty else ""
    rows = rows.sort_values("size", key=np.abs, ascending=False, kind="stable").head(_MOST_BARS)
    caption = "Whiskers are one standard error."
    if len(rows) < len(table):
        caption += f" The {len(rows)} largest of {len(table)} are drawn; an input that is zero has no bar."
    bars = Bars(list(rows["key"]), rows["size"].to_numpy(), rows["error"].to_numpy(), horizontal=True)
    return Chart(title, label, "", [bars], caption)
