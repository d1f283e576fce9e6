"""What a picture shows, as data. The report layer draws it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np


@dataclass(frozen=True)
class Line:
    x: Any
    y: Any
    label: str = ""
    style: Literal["solid", "dashed", "steps", "points"] = "solid"


@dataclass(frozen=True)
class Fan:
    """A median inside nested bands: `quantiles` has an odd number of rows, lowest first."""

    x: Any
    quantiles: Any
    label: str = ""

    @classmethod
    def of(cls, x: Any, paths: np.ndarray, label: str = "") -> "Fan":
        """The 5, 25, 50, 75 and 95% quantiles of an array with the axes (x, path)."""
        return cls(x, np.quantile(paths, [0.05, 0.25, 0.5, 0.75, 0.95], axis=-1), label)


@dataclass(frozen=True)
class Histogram:
    values: Any
    label: str = ""


@dataclass(frozen=True)
class Bars:
    names: Sequence[str]
    values: Any
    errors: Any = None
    label: str = ""
    horizontal: bool = False


@dataclass(frozen=True)
class Marker:
    """A labelled vertical line."""

    x: Any
    label: str = ""


Layer = Line | Fan | Histogram | Bars | Marker


@dataclass(frozen=True)
class Chart:
    title: str
    x_label: str
    y_label: str
    layers: Sequence[Layer]
    caption: str = ""
    log_x: bool = False
    log_y: bool = False
