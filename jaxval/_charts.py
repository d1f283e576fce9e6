"""What a picture shows, as data. The report layer draws it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

# Numbers or dates: one, or a list, an array or a pandas index or series of them.
Coordinates = Any


@dataclass(frozen=True)
class Line:
    x: Coordinates
    y: Coordinates
    label: str = ""
    style: Literal["solid", "dashed", "steps", "points"] = "solid"


@dataclass(frozen=True)
class Fan:
    """A median inside nested bands: `quantiles` has an odd number of rows, lowest first."""

    x: Coordinates
    quantiles: Coordinates
    label: str = ""

    @classmethod
    def of(cls, x: Coordinates, paths: np.ndarray, label: str = "") -> "Fan":
        """The 5, 25, 50, 75 and 95% quantiles of an array with the axes (x, path)."""
        return cls(x, np.quantile(paths, [0.05, 0.25, 0.5, 0.75, 0.95], axis=-1), label)


@dataclass(frozen=True)
class Histogram:
    values: Coordinates
    label: str = ""


@dataclass(frozen=True)
class Bars:
    names: Sequence[str]
    values: Coordinates
    errors: Coordinates = None
    label: str = ""
    horizontal: bool = False


@dataclass(frozen=True)
class Marker:
    """A labelled vertical line."""

    x: Coordinates
    label: str = ""


Layer = Line | Fan | Histogram | Bars | Marker


class Deferred(Sequence[Layer]):
    """Layers that take long to work out, which a run that draws nothing is spared."""

    def __init__(self, work: Callable[[], list[Layer]]) -> None:
        self._layers = functools.cache(work)

    def __len__(self) -> int:
        return len(self._layers())

    def __getitem__(self, index: Any) -> Any:
        return self._layers()[index]


@dataclass(frozen=True)
class Chart:
    title: str
    x_label: str
    y_label: str
    layers: Sequence[Layer]
    caption: str = ""
    log_x: bool = False
    log_y: bool = False
