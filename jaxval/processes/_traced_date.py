"""A date that compiled code takes as a number, so that another day needs no other program."""

import datetime
from typing import Any, Self

import jax
import numpy as np

from jaxval._errors import InputError
from jaxval._parameters import Numbers, is_known

EPOCH = datetime.date(1970, 1, 1)


@jax.tree_util.register_pytree_node_class
class TracedDate(datetime.date):
    """An ordinary date, and a pytree whose one leaf is its `number`. While that is traced, read nothing else."""

    @classmethod
    def of(cls, day: Any) -> Self:
        if isinstance(day, cls):
            return day
        if not isinstance(day, datetime.date):
            raise InputError(f"A day must be a date, such as datetime.date(2027, 1, 1), but is {day!r:.80}.")
        return cls(day.year, day.month, day.day)

    @property
    def number(self) -> Numbers:
        """Days since 1970-01-01."""
        return self.__dict__.get("leaf", np.int32(self.toordinal() - EPOCH.toordinal()))

    def tree_flatten(self) -> tuple[tuple[Numbers], None]:
        return (self.number,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Numbers]) -> Self:
        (leaf,) = leaves
        # JAX and Equinox also put markers and shapes in a leaf's place.
        is_day = isinstance(leaf, np.integer | np.ndarray | jax.Array) and is_known(leaf) and np.shape(leaf) == ()
        day = cls.of(EPOCH + datetime.timedelta(days=int(leaf) if is_day and leaf.dtype.kind == "i" else 0))
        day.__dict__["leaf"] = leaf
        return day

    def __repr__(self) -> str:
        return f"datetime.date({self.year}, {self.month}, {self.day})"
