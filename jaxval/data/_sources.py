"""The tables that a source names: its files, and in each the sheets that belong together."""

from dataclasses import dataclass
from pathlib import Path

from jaxval._errors import InputError, warn
from jaxval.data._session import speaking_of
from jaxval.data._spec import Source
from jaxval.data._words import folded, matches
from jaxval.data.files._across import with_a_row_an_hour
from jaxval.data.files._opening import files_named, open_tables
from jaxval.data.files._table import Table, check_rows, listed, table_of_frame


@dataclass(frozen=True)
class Sheet:
    table: Table
    # For messages; blank where the source has no other table.
    name: str = ""
    file: Path | None = None
    # Its name within the file; blank where that has no other.
    own_name: str = ""


def sheets_of(source: Source) -> list[Sheet]:
    if source.file is None:
        return [Sheet(with_a_row_an_hour(table_of_frame(source.values), source.column))]
    files = files_named(source.file)
    sheets: list[Sheet] = []
    seen = set()
    for file in files:
        name = "" if len(files) == 1 else file.name if file.name not in seen else str(file)
        seen.add(name)
        with speaking_of(name):
            tables = _alike(open_tables(file, source.sheet), source.column)
            for own_name, table in tables.items():
                own_name = own_name if len(tables) > 1 else ""
                table = with_a_row_an_hour(table, source.column)
                sheets.append(Sheet(table, f"{name} {own_name}".strip(), file, own_name))
        check_rows(sum(len(sheet.table) for sheet in sheets))
    return sheets


def several_sheets(names: list[str]) -> InputError:
    return InputError(f"several sheets or parts hold data: {listed(names)}. Set `sheet` to one of them.")


def _alike(tables: dict[str, Table], column: str | None) -> dict[str, Table]:
    """The sheets that have the column, or else all, provided that they have the same header."""
    having = {name: table for name, table in tables.items() if column and matches(column, table.names, table.encoding)}
    if not having and len({tuple(map(folded, table.names)) for table in tables.values()}) > 1:
        raise several_sheets(list(tables))
    if having and (others := [name for name in tables if name not in having]):
        warn(f"There is no column {column!r} in {listed(others)}, so only {listed(list(having))} was read.")
    return having or tables
