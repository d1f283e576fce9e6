"""Dotted case keys, such as `plant.starts[0].cost` or `sites."St. Ives".shear`."""

import re
import tomllib
from collections.abc import Iterator, Mapping

import numpy as np

from jaxval._errors import InputError
from jaxval._estimate import Estimate
from jaxval._types import CaseTable, Unchecked

_PART = r""""[^"]*"|'[^']*'|[^.\[\]"']+"""


def parts_of(key: str) -> list[str]:
    if not re.fullmatch(rf"(?:{_PART})(?:\.(?:{_PART})|\[\d+\])*", key):
        raise InputError(f"{key!r} is not a case key. Write it as valuation.paths or plant.starts[0].cost.")
    return [part[1:-1] if part[0] in "\"'" else part.strip() for part in re.findall(_PART, key)]


def parse_setting(setting: str) -> tuple[str, Unchecked]:
    """`KEY=VALUE`, where the value is TOML or else a bare string."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not (key and equals and text):
        raise InputError(f"--set {setting}: write KEY=VALUE, as in --set valuation.paths=100000.")
    try:
        return key, tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        if text[0] in "[{\"'":
            raise InputError(f"--set {key}: {text} is not a TOML value. Check its brackets and quotes.") from None
        return key, text


def with_setting(table: CaseTable, key: str, value: Unchecked) -> dict[str, Unchecked]:
    """A copy of `table` with `key` set, or with None removed."""

    def put(node: Unchecked, parts: list[str]) -> Unchecked:
        if not parts:
            return value
        part, rest = parts[0], parts[1:]
        if isinstance(node, list | tuple):
            if not (part.isdecimal() and int(part) < len(node)):
                raise InputError(f"{key}: {part!r} is not a place in this list of {len(node)}. Count from [0].")
            return [put(item, rest) if place == int(part) else item for place, item in enumerate(node)]
        if part == "0" and node is None:
            raise InputError(f"{key}: the case has no such list. Set the whole list, as in [1.0, 2.0].")
        node = dict(node) if isinstance(node, Mapping) else {}
        node[part] = put(node.get(part), rest)
        return {name: item for name, item in node.items() if item is not None}

    return put(table, parts_of(key))


def value_at(table: Unchecked, key: str) -> Unchecked:
    """What `table` holds at `key`, or None."""
    for part in re.findall(_PART, key):
        if isinstance(table, list) and part.isdecimal() and int(part) < len(table):
            table = table[int(part)]
        else:
            table = table.get(part.strip("\"'")) if isinstance(table, Mapping) else None
    return table


def quoted(name: str) -> str:
    """A user's name as one part of a dotted key."""
    return name if re.fullmatch(r"""[^.\[\]"']+""", name) else f"'{name}'" if '"' in name else f'"{name}"'


def entries(figures: Mapping[str, Estimate]) -> Iterator[tuple[str, Estimate]]:
    """Each number in these figures, under a key such as `model.alpha[0]`."""
    for name, figure in figures.items():
        for place in np.ndindex(np.shape(figure.mean)):
            yield name + "".join(f"[{index}]" for index in place), figure[place] if place else figure


def dotted(key: str, value: Unchecked) -> Iterator[tuple[str, Unchecked]]:
    """A nested table as the settings of its single keys."""
    if not (isinstance(value, Mapping) and value):
        yield key, value
        return
    for name, inner in value.items():
        yield from dotted(f"{key}.{name if '[' in str(name) else quoted(str(name))}", inner)
