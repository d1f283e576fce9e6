"""What the text around a table says: titles, comments, footers, and the single values of a JSON document."""

import re
from collections.abc import Iterator

_LONGEST = 20_000


def lines_of(title: str) -> list[list[str]]:
    """The cells of each line. A table's title has tabs between them."""
    return [[cell.strip(' #"{}') for cell in line.split("\t")] for line in title[:_LONGEST].split("\n")]


def _statement(name: str) -> re.Pattern[str]:
    link = r'"?(?:(?: is| are)?(?: given)? in | ?[:=] *| ?(?=[\[(]))'
    return re.compile(rf"(?<![\w/-]){re.escape(name)}(?: units?)?{link}([^,;\t\n]{{1,60}})", re.IGNORECASE)


def said_of(title: str, name: str) -> list[str]:
    """What follows a column's name, as in "time in UTC, output in kW"."""
    return [text.strip(' "}') for text in _statement(name).findall(title[:_LONGEST])]


def without_statements(title: str, names: list[str]) -> str:
    """The rest of the title, which may be about any column."""
    title = title[:_LONGEST]
    for name in names:
        title = _statement(name).sub("", title) if name.casefold() in title.casefold() else title
    return title


def values_under(title: str, label: str) -> Iterator[list[str]]:
    """For each cell that begins with the pattern `label`, where its value may be: in it, beside it or below it."""
    lines = lines_of(title)
    for cells, below in zip(lines, [*lines[1:], []], strict=True):
        for place, cell in enumerate(cells):
            if match := re.fullmatch(
                rf"(?:[\w.]+\.)?(?:{label})(?![^\W_])(?: ?\(h\w*\))?[\s\":=]*(.*)", cell, re.IGNORECASE
            ):
                beside = [*cells[place + 1 : place + 2], *below[place : place + 1]]
                yield [match[1]] if match[1] else list(filter(None, beside))
