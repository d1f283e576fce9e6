"""From a case to its result."""

import dataclasses
import importlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxval._errors import InputError, collect_warnings
from jaxval._schema import suggest, validate
from jaxval.data._session import reading
from jaxval.studies._result import Result

# Each is a package whose `_study` module has a `CASE` class and a `run(case)`. It is imported only when used.
STUDIES = ["gas-plant", "wind-investment", "market-value", "utilization", "portfolio", "battery", "ppa"]


def run(case: str | Path | Mapping[str, Any], settings: Mapping[str, Any] | None = None) -> Result:
    import tomllib

    table, folder = (
        (case, Path()) if isinstance(case, Mapping) else (tomllib.loads(Path(case).read_text()), Path(case).parent)
    )
    name = table.get("study")
    if name not in STUDIES:
        raise InputError(f"study: {name!r} is not a study. {suggest(str(name), STUDIES)}")
    study = importlib.import_module(f"jaxval.studies.{name.replace('-', '_')}._study")
    with collect_warnings() as warnings, reading() as read:
        checked = validate(study.CASE, table, folder)
        result = study.run(checked)
    return dataclasses.replace(result, study=name, warnings=warnings, case=checked, files=read.hashes)
