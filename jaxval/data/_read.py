"""From a source's files to values over intervals."""

import numpy as np
import pandas as pd

from jaxval._errors import InputError, warn
from jaxval.data._intervals import Intervals
from jaxval.data._pieces import Piece, read_pieces
from jaxval.data._providers import provider_of
from jaxval.data._repeats import cause_of_repeats
from jaxval.data._spec import Source
from jaxval.data._words import counted
from jaxval.data.times._clock import DAY, UTC, spell, step_name, ticks
from jaxval.data.times._lengths import calendar_ends, lengths_after


def read_intervals(source: Source, timezone: str | None) -> Intervals:
    """`timezone` is the case's, for stamps that name no clock."""
    pieces = read_pieces(source, timezone)
    first = pieces[0]
    rows = pd.concat([piece.placed.rows for piece in pieces], keys=range(len(pieces)), names=["piece", "place"])
    rows = _without_repeats(rows[rows["start"].notna()].reset_index(), pieces, source)
    values = _combined(rows, source)
    starts = pd.DatetimeIndex(values.index).as_unit("us")
    if first.placed.daily:
        starts, ends = calendar_ends(starts, first.placed.marks)
    else:
        stated = rows.groupby("start")["length"].first().to_numpy("timedelta64[us]").astype(np.int64)
        lengths = lengths_after(ticks(starts), stated)
        starts = starts.tz_localize(UTC).tz_convert(first.clock)
        ends = starts + lengths.astype("timedelta64[us]")
        _check_steps(starts, lengths)
    unit = next((piece.unit for piece in pieces if piece.unit), None)
    zoned = first.placed.zone is not None
    if not zoned and not first.placed.daily:
        warn('The stamps name no time zone, and were taken as UTC. Set `timezone`, such as "Europe/Berlin" or "UTC".')
    return Intervals(starts, ends, values.to_numpy(float), unit, zoned, first.placed.marks or "start")


def _without_repeats(rows: pd.DataFrame, pieces: list[Piece], source: Source) -> pd.DataFrame:
    keys = ["group", "start"]
    repeated = rows.duplicated(keys, keep=False)
    if not repeated.any():
        return rows
    repeats = rows[repeated]
    grouped = repeats.groupby(keys, sort=False)["value"]
    conflicts = repeats[(grouped.transform("nunique") > 1) & repeats["value"].notna()]
    how = source.duplicates or (provider_of(pieces[0].table).duplicates if pieces[0].placed.daily else None)
    if len(conflicts) and not how:
        raise _conflict(conflicts, pieces)
    merged = repeats.assign(value=grouped.transform(how if len(conflicts) else "first"))
    merged = merged.drop_duplicates(keys)
    count = len(conflicts.drop_duplicates(keys))
    if count:
        when = _when(conflicts["start"].min(), pieces[0])
        warn(f"Different values share {counted(count, 'time stamp')}, first {when}; the {how} was used.")
    if len(merged) > count:
        warn(f"Rows that add no other value repeat {counted(len(merged) - count, 'time stamp')}, and were left out.")
    return pd.concat([rows[~repeated], merged])


def _when(start: pd.Timestamp, piece: Piece) -> str:
    return spell(start, True) if piece.placed.daily else spell(start.tz_localize(UTC).tz_convert(piece.clock))


def _conflict(conflicts: pd.DataFrame, pieces: list[Piece]) -> InputError:
    piece = pieces[conflicts["piece"].iloc[0]]
    own = conflicts[conflicts["piece"] == conflicts["piece"].iloc[0]]
    if error := cause_of_repeats(piece.table, piece.column, piece.placed.rows, own, piece.placed.daily):
        return error
    one = conflicts.iloc[0]
    same = conflicts[(conflicts["group"] == one["group"]) & (conflicts["start"] == one["start"])]
    rows = " and ".join(
        f"{row['value']:g} ({pieces[row['piece']].row(row['place'])})"
        for row in same.drop_duplicates("value").head(2).to_dict("records")
    )
    if len(pieces) > 1 and conflicts["piece"].nunique() > 1 and 2 * len(own) > len(piece.placed.rows) > 2:
        return InputError(
            f"the files give different values for most of the same times, such as {rows}. If they are different "
            'series, name one file, or list them as a sum. If one corrects the other, set duplicates = "last".'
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
