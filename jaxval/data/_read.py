"""From a source's files to values over intervals."""

import dataclasses
import datetime
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxval._errors import InputError, collect_warnings, warn
from jaxval.data._intervals import Intervals
from jaxval.data._numbers import holds_numbers, read_numbers, without_sentinels
from jaxval.data._providers import provider_of
from jaxval.data._selection import chosen_column, chosen_rows, group_codes, group_columns, several_groups, unit_of
from jaxval.data._spec import Source
from jaxval.data._units import currency_of, understand
from jaxval.data._words import counted, folded
from jaxval.data.files._opening import files_named, open_tables
from jaxval.data.files._table import Table, as_text, check_rows, listed, table_of_frame
from jaxval.data.times._clock import DAY, UTC, spell, step_name, ticks, zone_named
from jaxval.data.times._instants import Placed, place_rows
from jaxval.data.times._lengths import calendar_ends, lengths_after
from jaxval.data.times._timeline import read_timeline, time_columns


@dataclass(frozen=True)
class _Piece:
    """What one file gives to a series."""

    name: str
    table: Table
    column: int
    placed: Placed
    unit: str | None

    @property
    def clock(self) -> datetime.tzinfo:
        return zone_named(self.placed.zone or "UTC")

    def row(self, place: int) -> str:
        return f"{self.name} {self.table.row(place)}".lstrip()


@contextmanager
def speaking_of(subject: str) -> Iterator[None]:
    """Errors and warnings from within begin with `subject`."""
    prefix = f"{subject}: " if subject else ""
    try:
        with collect_warnings() as sentences:
            yield
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None
    finally:
        for sentence in sentences:
            warn(prefix + sentence)


def tables_of(source: Source) -> dict[str, Table]:
    """By the name to use in messages, which is blank where there is only one."""
    if source.file is None:
        return {"": table_of_frame(source.values)}
    files, tables = files_named(source.file), {}
    for file in files:
        name = "" if len(files) == 1 else file.name if file.name not in tables else str(file)
        with speaking_of(name):
            sheets = open_tables(file, source.sheet)
            if len(sheets) > 1:
                raise InputError(f"several sheets hold data: {listed(list(sheets))}. Set `sheet` to one of them.")
            tables[name] = next(iter(sheets.values()))
        check_rows(sum(map(len, tables.values())))
    return tables


def read_intervals(source: Source, timezone: str | None) -> Intervals:
    """`timezone` is the case's, for stamps that name no clock."""
    pieces = []
    for name, table in tables_of(source).items():
        with speaking_of(name):
            pieces.append(_piece(name, table, source, timezone))
    _check_alike(pieces, source)
    first = pieces[0]
    rows = pd.concat([piece.placed.rows for piece in pieces], keys=range(len(pieces)), names=["piece", "place"])
    rows = _without_repeats(rows[rows["start"].notna()].reset_index(), pieces, source)
    values = _combined(rows, source)
    starts = pd.DatetimeIndex(values.index).as_unit("us")
    if first.placed.daily:
        starts, ends = calendar_ends(starts, first.placed.marks == "end")
    else:
        stated = rows.groupby("start")["length"].first().to_numpy("timedelta64[us]").astype(np.int64)
        lengths = lengths_after(ticks(starts), stated)
        starts = starts.tz_localize(UTC).tz_convert(first.clock)
        ends = starts + lengths.astype("timedelta64[us]")
        _check_steps(starts, lengths)
    unit = next((piece.unit for piece in pieces if piece.unit), None)
    zoned = first.placed.zone is not None
    return Intervals(starts, ends, values.to_numpy(float), unit, zoned, first.placed.marks)


def _piece(name: str, table: Table, source: Source, timezone: str | None) -> _Piece:
    provider = provider_of(table)
    timeline = read_timeline(table, source.time_column, source.date_order)
    column, keep = chosen_column(table, source), chosen_rows(table, source.where)
    if column in timeline.columns:
        raise InputError(f"column {table.names[column]!r} tells the time. Set `column` to one that holds values.")
    missing = [*(source.missing or ()), *(provider.missing or ())]
    values = read_numbers(table, column, source.decimal, missing, provider.decimal)[keep]
    if source.missing != [] and provider.missing is None and source.file:
        values = without_sentinels(values, table.names[column])
    rows = pd.DataFrame({"value": values, "group": ""}, np.flatnonzero(keep))
    valued = rows.index[rows["value"].notna()].to_numpy()
    if source.by:
        codes, groups = pd.factorize(as_text(table.columns[table.find(source.by)])[keep])
        rows["group"] = pd.array([folded(group) for group in groups], dtype="str")[codes]
    else:
        for place in group_columns(table):
            if place != column and len(np.unique(group_codes(table, place)[valued])) > 1:
                raise several_groups(table, place, valued)
    placed = place_rows(rows, timeline, source, provider, timezone)
    times = table.columns[timeline.columns[0]]
    if isinstance(times.dtype, pd.DatetimeTZDtype) and (key := getattr(times.dt.tz, "key", None)):
        placed = dataclasses.replace(placed, zone=key)
    return _Piece(name, table, column, placed, unit_of(table, column, valued))


def _check_alike(pieces: list[_Piece], source: Source) -> None:
    def check(what: str, kinds: dict[object, str], remedy: str) -> None:
        if len(kinds) > 1:
            raise InputError(f"the files differ in {what}: {listed(list(kinds.values()))}. {remedy}")

    units: dict[object, str] = {
        (understand(piece.unit), currency_of(piece.unit)): f"{piece.name} ({piece.unit})"
        for piece in pieces
        if piece.unit
    }
    check("their units", units, "Download them in one unit.")
    check("being daily or finer", {p.placed.daily: p.name for p in pieces}, "Download them in one resolution.")
    check("naming a time zone", {p.placed.zone is None: p.name for p in pieces}, "Set `timezone` for those without.")
    areas: dict[object, str] = {}
    for piece in pieces if len(pieces) > 1 and not source.by else []:
        rows = piece.placed.rows.index[piece.placed.rows["value"].notna()][:1]
        names = [
            name for place in group_columns(piece.table) for name in as_text(piece.table.columns[place].iloc[rows])
        ]
        if names:
            areas[folded(names[0])] = f"{piece.name} ({names[0]})"
    check("their area", areas, "List one area's files, or join the areas with `by` and `combine`.")
    headings = {folded(piece.table.names[piece.column]): piece.table.names[piece.column] for piece in pieces}
    if len(headings) > 1 and source.column is None:
        warn(f"Columns of different names were joined: {listed(list(headings.values()))}. Check the list of files.")
    if units and not source.unit and (bare := [piece.name for piece in pieces if not piece.unit]):
        unit = next(piece.unit for piece in pieces if piece.unit)
        warn(f"No unit is given in {listed(bare)}, so {unit} was assumed, as in the other files.")


def _without_repeats(rows: pd.DataFrame, pieces: list[_Piece], source: Source) -> pd.DataFrame:
    keys = ["group", "start"]
    repeated = rows.duplicated(keys, keep=False)
    if not repeated.any():
        return rows
    repeats = rows[repeated]
    grouped = repeats.groupby(keys, sort=False)["value"]
    conflicts = repeats[(grouped.transform("nunique") > 1) & repeats["value"].notna()]
    if len(conflicts) and not source.duplicates:
        raise _conflict(conflicts, pieces)
    merged = repeats.assign(value=grouped.transform(source.duplicates if len(conflicts) else "first"))
    merged = merged.drop_duplicates(keys)
    count = len(conflicts.drop_duplicates(keys))
    if count:
        when = _when(conflicts["start"].min(), pieces[0])
        warn(f"Different values share {counted(count, 'time stamp')}, first {when}; the {source.duplicates} was used.")
    if len(merged) > count:
        warn(f"Rows that add no other value repeat {counted(len(merged) - count, 'time stamp')}, and were left out.")
    return pd.concat([rows[~repeated], merged])


def _when(start: pd.Timestamp, piece: _Piece) -> str:
    return spell(start, True) if piece.placed.daily else spell(start.tz_localize(UTC).tz_convert(piece.clock))


def _conflict(conflicts: pd.DataFrame, pieces: list[_Piece]) -> InputError:
    piece = pieces[conflicts["piece"].iloc[0]]
    own = conflicts[conflicts["piece"] == conflicts["piece"].iloc[0]]
    places, table = own["place"].to_numpy(), piece.table
    # Where most stamps repeat, a column that no name gave away may tell the series apart.
    if 4 * len(own) > len(table) and own.duplicated(["group", "start"]).any():
        others = [place for place in range(len(table.names)) if place not in [piece.column, *time_columns(table)]]
        for place in sorted(others, key=lambda place: holds_numbers(table.columns[place])):
            codes = group_codes(table, place)[places]
            few = len(np.unique(codes)) <= 2 * own.groupby(["group", "start"]).size().max()
            if few and not own.assign(code=codes).duplicated(["group", "start", "code"]).any():
                return several_groups(table, place, places)
    one = conflicts.iloc[0]
    same = conflicts[(conflicts["group"] == one["group"]) & (conflicts["start"] == one["start"])]
    rows = " and ".join(
        f"{row['value']:g} ({pieces[row['piece']].row(row['place'])})"
        for row in same.drop_duplicates("value").head(2).to_dict("records")
    )
    return InputError(
        f"the time stamp {_when(one['start'], piece)} repeats with different values: {rows}. "
        'Set duplicates = "mean", "first" or "last"; or, if the rows are of different series, `where` or `by`.'
    )


def _combined(rows: pd.DataFrame, source: Source) -> pd.Series:
    if not source.by:
        return rows.set_index("start")["value"].sort_index()
    grouped = rows.groupby("start")["value"]
    values, present = grouped.agg(source.combine), grouped.count()
    incomplete = present < rows["group"][rows["value"].notna()].nunique()
    if count := int((incomplete & (present > 0)).sum()):
        outcome = "the sum counts as missing" if source.combine == "sum" else f"the {source.combine} is of the others"
        warn(f"Some of {source.by!r} have no value at {count:,} of {len(values):,} time stamps; there {outcome}.")
    return values.mask(incomplete | (present == 0)) if source.combine == "sum" else values


def _check_steps(starts: pd.DatetimeIndex, lengths: np.ndarray) -> None:
    changes = np.flatnonzero(np.diff(lengths)) + 1
    if not len(changes):
        if DAY % (step := pd.Timedelta(lengths[0], "us")):
            raise InputError(f"the step is {step_name(step)}, which does not divide a day. Check the time stamps.")
        return
    before, after = (step_name(pd.Timedelta(lengths[changes[0] - back], "us")) for back in (1, 0))
    when = spell(starts[changes[0]])
    if (lengths % lengths.min()).any() and not np.isin(lengths, np.array([10, 15, 30, 60]) * 60_000_000).all():
        raise InputError(
            f"the time stamps are irregular: the step goes from {before} to {after} at {when}. "
            "Correct that stamp, or average the data to regular steps first."
        )
    more = f", and {len(changes) - 1:,} more times after that" if len(changes) > 1 else ""
    warn(f"The step changes from {before} to {after} at {when}{more}.")
