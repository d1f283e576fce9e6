"""What every study returns."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jaxval._plain import plain
from jaxval._presentation import Presentation
from jaxval._schema import Section

_NOT_A_KEY = {"key": False}


@dataclass(frozen=True, kw_only=True)
class Result:
    """The outcome of a study. Each study adds its own fields, which are the keys of its JSON."""

    # The `[model]` table with every parameter filled in: a case that is given it fits nothing.
    model: Section
    presentation: Presentation = field(repr=False, metadata=_NOT_A_KEY)
    # The rest is filled in by `run`.
    study: str = ""
    warnings: list[str] = field(default_factory=list)
    case: Section | None = field(default=None, repr=False, metadata=_NOT_A_KEY)
    # The SHA-256 of each file read.
    files: dict[str, str] = field(default_factory=dict, repr=False, metadata=_NOT_A_KEY)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        return self.presentation.tables

    def to_dict(self) -> dict[str, Any]:
        """The result in JSON's types. Fields that are None are left out."""
        return {"study": self.study} | plain(self)
