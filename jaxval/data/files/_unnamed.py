"""Names for the columns of rows that have no header, as far as their cells prove them."""

import re

_OMIE = re.compile(r"\s*marginalp[di]bc", re.IGNORECASE)
_DATE_PARTS = (r"(?:19|20)\d\d", r"0?[1-9]|1[0-2]", r"0?[1-9]|[12]\d|3[01]")


def begins_with_date_parts(row: list[str]) -> bool:
    return len(row) > 3 and all(re.fullmatch(part, cell) for part, cell in zip(_DATE_PARTS, row, strict=False))


def names_for(rows: list[list[str]], time: int, stamped: bool, title: str) -> list[str]:
    """`rows` are the first rows of data, and `time` the column of their stamps or years. A blank is no name."""
    names = [""] * (time + 1) if stamped else ["year", "month", "day"]
    width = max(map(len, rows))
    rows = [row for row in rows if len(row) > len(names) + 1]
    times = [tuple(row[time : len(names)]) for row in rows]
    for name, steps in [("hour", {1}), ("minute", {5, 10, 15, 30})]:
        cells = [row[len(names)] if len(row) > len(names) + 1 else "" for row in rows]
        if not _counts_within(times, cells, steps, 23 if stamped and name == "hour" else 2):
            break
        names.append(name)
        times = [(*earlier, cell) for earlier, cell in zip(times, cells, strict=True)]
    if _OMIE.match(title) and len(names) == 4:
        names += ["Portugal", "Spain"]
    return names + [""] * (width - len(names))


def _counts_within(times: list[tuple[str, ...]], cells: list[str], steps: set[int], least: int) -> bool:
    """Whether the cells count in even steps through the rows that share a time, to `least` or more."""
    if not all(re.fullmatch(r"\d{1,3}", cell) for cell in cells):
        return False
    counts: dict[tuple[str, ...], set[int]] = {}
    for time, cell in zip(times, cells, strict=True):
        counts.setdefault(time, set()).add(int(cell))
    numbers = max(map(sorted, counts.values()), key=len, default=[])
    return len(numbers) >= least and any(numbers == list(range(numbers[0], numbers[-1] + 1, step)) for step in steps)
