"""Checks on the arguments of the public fits, made before any work starts."""

from collections.abc import Collection, Iterable

import numpy as np

from jaxval._errors import InputError
from jaxval._schema import suggest
from jaxval._types import Unchecked


def finite_numbers(name: str, given: Unchecked) -> np.ndarray:
    try:
        numbers = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, in rows of equal length, but is {given!r:.80}.") from None
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} must be finite numbers, with none missing.")
    return numbers


def require_whole(name: str, number: Unchecked, least: int) -> None:
    if not isinstance(number, int | np.integer) or number < least:
        raise InputError(f"{name} must be a whole number from {least} up, but is {number!r}.")


def require_known(name: str, words: Iterable[object], choices: Collection[str]) -> None:
    for word in words:
        if not isinstance(word, str) or word not in choices:
            raise InputError(f"{name}: {word!r:.80} is not known. {suggest(str(word), list(choices))}")


def as_names(names: Iterable[str]) -> list[str]:
    """One name may be given bare."""
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))
