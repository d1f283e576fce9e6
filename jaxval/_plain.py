"""Results and tables in JSON's types."""

import dataclasses
import datetime
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxval._errors import InputError
from jaxval._schema import Section


def plain(item: Any, key: str = "result") -> Any:
    """`item` in JSON's types. A number that is not finite is an error that names its key."""
    if isinstance(item, Section):
        item = {info.alias or name: getattr(item, name) for name, info in type(item).model_fields.items()}
    elif dataclasses.is_dataclass(item):
        fields = [field for field in dataclasses.fields(item) if field.metadata.get("key", True)]
        inline = [getattr(item, field.name) for field in fields if field.metadata.get("inline")]
        item = {field.name: getattr(item, field.name) for field in fields if not field.metadata.get("inline")}
        item |= {name: part for more in inline for name, part in more.items()}
    if isinstance(item, Mapping):
        return {str(name): plain(part, f"{key}.{name}") for name, part in item.items() if part is not None}
    if isinstance(item, pd.Series | pd.DataFrame):
        return f"<pandas {type(item).__name__} of {len(item)} rows>"
    if hasattr(item, "tolist"):
        item = np.asarray(item).tolist()
    if isinstance(item, list | tuple):
        return [plain(part, key) for part in item]
    if isinstance(item, datetime.date):
        return item.isoformat()
    if isinstance(item, Path):
        return str(item)
    if isinstance(item, float) and not math.isfinite(item):
        raise InputError(f"{key} came out as {item}. Check the data and parameters that it depends on.")
    return item


# The metadata of a field that is left out, and of a mapping whose entries stand beside the other fields.
NOT_A_KEY, INLINE = {"key": False}, {"inline": True}
