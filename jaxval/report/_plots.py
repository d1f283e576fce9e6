"""Charts as matplotlib figures. No backend is chosen and no global style is changed."""

import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.typing import ColorType

from jaxval._charts import Bars, Chart, Coordinates, Fan, Histogram, Line, Marker
from jaxval._errors import InputError
from jaxval._schema import suggest
from jaxval._spelling import printable, spell_number
from jaxval._types import Keywords

if TYPE_CHECKING:
    from jaxval.cases._result import Result

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555"]
_MANY_POINTS = 500
_LONGEST_NAME = 48


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure although pyplot never saw it."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


class _Dates(ticker.Formatter):
    """Names the day, month or year under the ticks where it changes.

    matplotlib's concise dates name only the last tick's, which heads the last week of September "Oct".
    """

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{dates.num2date(x):%Y-%m-%d %H:%M}"

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        times = [dates.num2date(value) for value in values]
        if any(time.hour or time.minute for time in times):
            pairs = [(f"{time:%H:%M}", f"{time.day} {time:%b %Y}") for time in times]
        elif any(time.day > 1 for time in times):
            pairs = [(str(time.day), f"{time:%b %Y}") for time in times]
        elif any(time.month > 1 for time in times):
            pairs = [(f"{time:%b}", str(time.year)) for time in times]
        else:
            return [str(time.year) for time in times]
        before = ["", *(period for _, period in pairs)]
        return [
            f"{own}\n{period}" if period != last else own for (own, period), last in zip(pairs, before, strict=False)
        ]


def plot(result: "Result", name: str) -> Figure:
    """One of the result's charts, to show in a notebook or to save.

    Args:
        result: From `run`, `backtest`, `value_asset` or `value_book`.
        name: One of the keys of `result.presentation.charts`.

    Returns:
        A matplotlib `Figure`.

    Example:
        >>> jaxval.plot(result, "distribution").savefig("value.png")  # doctest: +SKIP
    """
    charts = result.presentation.charts
    if name not in charts:
        raise InputError(f"This result has no chart {name!r}. {suggest(name, list(charts))}")
    return draw(charts[name])


def draw(chart: Chart) -> Figure:
    bars = [layer for layer in chart.layers if isinstance(layer, Bars)]
    rows = sum(len(layer.names) for layer in bars if layer.horizontal)
    # One or two bars would fill a figure of the usual height.
    height = 1.4 + 0.5 * rows if 0 < rows < 5 else min(max(4.0, 1.2 + 0.22 * rows), 14)
    figure = _Figure(figsize=(7.2, height), dpi=110, layout="constrained")
    axes = figure.add_subplot()
    axes.set_xlabel(_text(chart.x_label), fontsize=9.5)
    axes.set_ylabel(_text(chart.y_label), fontsize=9.5)
    axes.tick_params(which="both", labelsize=9, color="#999999")
    if chart.log_x:
        axes.set_xscale("log")
    if chart.log_y:
        axes.set_yscale("log")
    series = [layer for layer in chart.layers if not isinstance(layer, Marker)]
    colours = _COLOURS if len(series) <= len(_COLOURS) else colormaps["turbo"](np.linspace(0.05, 0.95, len(series)))
    histograms = [layer for layer in series if isinstance(layer, Histogram)]
    legend = []
    for layer, colour in zip(series, colours, strict=False):
        if isinstance(layer, Line):
            artist = _line(axes, layer, colour)
        elif isinstance(layer, Fan):
            artist = _fan(axes, layer, colour)
        elif isinstance(layer, Histogram):
            artist = _histogram(axes, layer, colour, histograms)
        else:
            artist = _bars(axes, layer, colour, bars)
        if layer.label:
            legend.append((artist, _name(layer.label)))
    markers = [layer for layer in chart.layers if isinstance(layer, Marker)]
    for place, marker in enumerate(markers):
        _marker(axes, marker, place)
    _finish(axes, chart, bars)
    if legend:
        handles, labels = zip(*legend, strict=True)
        columns = max(1, min(len(labels), 92 // (max(map(len, labels)) + 7)))
        figure.legend(
            handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=9, markerscale=1.6
        )
    return figure


def _text(text: object) -> str:
    """Between dollar signs matplotlib would see a formula."""
    return printable(text).replace("$", r"\$")


def _name(name: object) -> str:
    name = str(name)
    # Some versions of matplotlib leave a name that begins with an underscore out of the legend.
    name = f" {name}" if name.startswith("_") else name
    return _text(name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…")


def _positions(x: Coordinates) -> np.ndarray:
    """Times are drawn on their own clock."""
    index = pd.Index(x if isinstance(x, pd.Index | pd.Series) else np.asarray(x))
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) or index.inferred_type in ("date", "datetime"):
        return pd.DatetimeIndex(index).tz_localize(None).to_numpy()
    return np.array([_name(name) for name in index]) if index.inferred_type == "string" else index.to_numpy()


def _line(axes: Axes, line: Line, colour: ColorType) -> Any:
    x, y = _positions(line.x), np.asarray(line.y, dtype=float)
    many = len(y) > _MANY_POINTS
    if line.style == "points" or len(y) == 1:
        size, alpha = (2.8, 0.5) if many else (4.5, 0.85)
        return axes.plot(x, y, "o", color=colour, ms=size, alpha=alpha, markeredgewidth=0, rasterized=many)[0]
    return axes.plot(
        x,
        y,
        color=colour,
        linewidth=0.9 if many else 1.6,
        linestyle="--" if line.style == "dashed" else "-",
        drawstyle="steps-post" if line.style == "steps" else "default",
        rasterized=len(y) > 10 * _MANY_POINTS,
    )[0]


def _fan(axes: Axes, fan: Fan, colour: ColorType) -> Any:
    x, quantiles = _positions(fan.x), np.asarray(fan.quantiles, dtype=float)
    middle, many = len(quantiles) // 2, len(x) > 2 * _MANY_POINTS
    for band in range(middle):
        axes.fill_between(x, quantiles[band], quantiles[-1 - band], color=colour, alpha=0.18, lw=0, rasterized=many)
    return axes.plot(x, quantiles[middle], color=colour, linewidth=1.4, rasterized=many)[0]


def _histogram(axes: Axes, histogram: Histogram, colour: ColorType, together: list[Histogram]) -> Any:
    """Heights are counts, unless the axis's label speaks of a share or a density."""
    values = np.ravel(histogram.values).astype(float)
    pooled = np.concatenate([np.ravel(other.values) for other in together]).astype(float)
    pooled = pooled[np.isfinite(pooled)]
    low, high = (pooled.min(), pooled.max()) if len(pooled) else (0.0, 1.0)
    if len(pooled) > 1000:
        # A few paths of a heavy tail would squeeze all the others into one bar.
        inner_low, inner_high = np.quantile(pooled, [0.005, 0.995])
        if high - low > 2.5 * (inner := inner_high - inner_low) > 0:
            low, high = max(low, inner_low - inner / 4), min(high, inner_high + inner / 4)
    if high - low <= 1e-9 * max(abs(low), abs(high)):
        low, high = low - max(abs(low) / 100, 0.5), high + max(abs(high) / 100, 0.5)
    counts, edges = np.histogram(values, int(np.clip(np.sqrt(len(pooled) / len(together)), 10, 60)), (low, high))
    label = axes.get_ylabel().casefold()
    heights = counts / max(len(values), 1) / np.diff(edges) if "density" in label else counts
    if "share" in label:
        heights = counts / max(len(values), 1)
    if outside := int(((values < low) | (values > high)).sum()):
        note = f"{outside / len(values):.2%} lie beyond the axis"
        axes.text(1, 0.5 - 0.05 * len(axes.patches), note, transform=axes.transAxes, ha="right", size=8, color=colour)
    return axes.stairs(heights, edges, fill=True, color=colour, alpha=0.75 if len(together) == 1 else 0.45)


def _bars(axes: Axes, bars: Bars, colour: ColorType, together: list[Bars]) -> Any:
    names = list(dict.fromkeys(name for other in together for name in other.names))
    width, place = 0.8 / len(together), next(i for i, other in enumerate(together) if other is bars)
    centres = np.array([names.index(name) for name in bars.names]) + (place + 0.5) * width - 0.4
    values = np.asarray(bars.values, dtype=float)
    errors = None if bars.errors is None or not np.any(bars.errors) else np.asarray(bars.errors, dtype=float)
    style: Keywords = {"color": colour, "error_kw": {"elinewidth": 1, "ecolor": "#222222"}}
    if bars.horizontal:
        axes.set_yticks(range(len(names)), [_name(name) for name in names])
        axes.set_ylim(len(names) - 0.4, -0.6)
        return axes.barh(centres, values, width, xerr=errors, **style)
    every = -(-len(names) // 24)
    labels = [_name(name) for name in names[::every]]
    crowded = len(labels) * (max(map(len, labels), default=0) + 1) > 80
    axes.set_xticks(range(0, len(names), every), labels, rotation=40 * crowded, ha="right" if crowded else "center")
    return axes.bar(centres, values, width, yerr=errors, **style)


def _marker(axes: Axes, marker: Marker, place: int) -> None:
    x = _positions([marker.x])[0]
    axes.axvline(x, color="#333333", linewidth=0.9, linestyle=":")
    # Each a line lower than the last, so that close markers stay readable.
    axes.annotate(
        _name(marker.label),
        (x, 1),
        (3, -10 - 12 * (place % 6)),
        xycoords=("data", "axes fraction"),
        textcoords="offset points",
        fontsize=8.5,
        bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1},
    )


def _finish(axes: Axes, chart: Chart, bars: list[Bars]) -> None:
    axes.set_title(_text(chart.title), loc="left", fontsize=11, fontweight="bold", wrap=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("#999999")
    axes.set_axisbelow(True)
    named = (axes.yaxis if bars[0].horizontal else axes.xaxis) if bars else None
    for axis in (axes.xaxis, axes.yaxis):
        if axis is not named:
            axis.grid(color="#e8e8e8", linewidth=0.7)
            _format_ticks(axis)


def _format_ticks(axis: Axis) -> None:
    locator = axis.get_major_locator()
    low, high = sorted(axis.get_view_interval())
    if isinstance(locator, dates.DateLocator):
        axis.set_major_formatter(_Dates())
    elif isinstance(locator, ticker.LogLocator):
        if high < 300 * low:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)) if high > 6 * low else ticker.AutoLocator())
        axis.set_major_formatter(lambda number, _: spell_number(number))
        axis.set_minor_formatter(ticker.NullFormatter())
    elif isinstance(locator, ticker.AutoLocator):
        size, suffix = (1e6, "M") if max(-low, high) >= 2e6 else (1.0, "")
        years = low > 1900 and high < 2200

        def spell(number: float, _: object) -> str:
            if abs(number) < 1e-9 * (high - low):
                return "0"
            return f"{number:g}" if years else spell_number(number / size, 7) + suffix

        axis.set_major_formatter(spell)
