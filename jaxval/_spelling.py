"""Numbers and names as a reader sees them."""

import html
import math
import numbers
import re
from collections.abc import Sequence
from typing import Any


def printable(text: object) -> str:
    """Without the control characters that would steer a terminal or break an SVG."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "\ufffd", str(text))


def spell_number(number: float, digits: int = 5) -> str:
    """At least `digits` significant digits, with thousands marks and no trailing zeros."""
    if not math.isfinite(number):
        return "" if math.isnan(number) else str(number)
    if number and not 1e-4 <= abs(number) < 1e15:
        return f"{number:.{digits - 1}g}"
    text = f"{number + 0.0:,.{_decimals(number, digits)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def spell_column(column: Sequence[float]) -> list[str]:
    """To the same decimal, so that the digits line up, unless the numbers differ too much in size."""
    sizes = [abs(number) for number in column if number and math.isfinite(number)]
    if not sizes or max(sizes) > 1000 * min(sizes) or not 1e-4 <= max(sizes) < 1e15:
        return [spell_number(number) for number in column]
    most = max(_decimals(max(sizes), 5), _decimals(min(sizes), 3))
    decimals = next(count for count in range(most + 1) if all(round(x, count) == round(x, most) for x in sizes))
    return [f"{number + 0.0:,.{decimals}f}" if math.isfinite(number) else spell_number(number) for number in column]


def spell_estimate(mean: float, stderr: float) -> tuple[str, str]:
    """The mean to the second digit of its error, and that error, which is blank where nothing is random."""
    if not stderr > 0:
        return spell_number(mean), ""
    if stderr < 1e-6 * max(abs(mean), 1):
        return spell_number(mean, 7 if stderr < 1e-6 * abs(mean) else 4), f"± {spell_number(stderr, 2)}"
    place = 1 - math.floor(math.log10(stderr))
    figure, error = (f"{round(number, place) + 0.0:,.{max(place, 0)}f}" for number in (mean, stderr))
    return figure, f"± {error}"


def spell_figure(figure: Any) -> tuple[str, str]:
    """An `Estimate`, a number or a word, as its text and that of its error."""
    if hasattr(figure, "stderr"):
        return spell_estimate(figure.mean, figure.stderr)
    return spell_number(float(figure)) if isinstance(figure, numbers.Real) else printable(figure), ""


def html_table(caption: str, rows: Sequence[Sequence[str]]) -> str:
    """A table for a notebook. A row of one cell is a heading. Text stays text."""

    def line(row: Sequence[str]) -> str:
        first, *others = (html.escape(printable(cell)) for cell in row)
        if not others:
            return f'<tr><th colspan="9" style="text-align: left">{first}</th></tr>'
        return f'<tr><td style="text-align: left">{first}</td>{"".join(f"<td>{cell}</td>" for cell in others)}</tr>'

    return f"<table>{''.join(map(line, [[caption], *rows]))}</table>"


def _decimals(number: float, digits: int) -> int:
    return max(0, digits - 1 - math.floor(math.log10(abs(number)))) if number else 0
