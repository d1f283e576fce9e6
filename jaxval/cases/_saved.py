"""The formats of `result.json` and `model.json`. A file of any earlier version must stay readable."""

import importlib.metadata
import json
import platform
import re
from pathlib import Path
from typing import Any

from jaxval._errors import InputError
from jaxval._keys import value_at
from jaxval._plain import plain
from jaxval._version import __version__
from jaxval.cases._result import Result
from jaxval.data.files._encoding import decode

FORMAT_VERSION = 1
_LIBRARIES = ["jax", "jaxlib", "equinox", "optax", "numpyro", "numpy", "scipy", "pandas"]
_MAX_BYTES = 256 * 1024**2


def result_document(result: Result) -> dict[str, Any]:
    """The result, with all that is needed to repeat its run."""
    case = plain(result.case, "case")
    versions = {"jaxval": __version__, "python": platform.python_version()}
    return {
        "format_version": FORMAT_VERSION,
        **result.to_dict(),
        "case": case,
        "seed": value_at(case, "valuation.seed"),
        "versions": versions | {name: importlib.metadata.version(name) for name in _LIBRARIES},
        "files": result.files,
    }


def model_document(result: Result) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "study": result.study,
        "model": plain(result.model, "model"),
        "versions": {"jaxval": __version__},
    }


def as_json(document: dict[str, Any]) -> str:
    text = json.dumps(document, indent=2, allow_nan=False)
    # A list of numbers on one line. No string holds a line break, so none is touched.
    return re.sub(r"\[\n([-+\d.e,\s]+)\]", lambda numbers: f"[{' '.join(numbers[1].split())}]", text) + "\n"


def load_result(path: str | Path) -> dict[str, Any]:
    """The contents of a saved `result.json`, given the file or its folder. It reads a `model.json` too."""
    path = Path(path) / "result.json" if Path(path).is_dir() else Path(path)
    remedy = "Give a file written by `jaxval run --out`."
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise InputError(f"{path}: is too large to be a saved result or model. {remedy}")
        document = json.loads(decode(path.read_bytes())[0])
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). {remedy}") from None
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: is not JSON, or is cut short ({error}). {remedy}") from None
    expected = {"format_version": int, "study": str, "model": dict}
    if not isinstance(document, dict):
        document = {}
    if isinstance(version := document.get("format_version"), int) and version > FORMAT_VERSION:
        raise InputError(f"{path}: has format {version}, and this jaxval reads up to {FORMAT_VERSION}. Upgrade jaxval.")
    if not all(isinstance(document.get(key), kind) for key, kind in expected.items()):
        raise InputError(f"{path}: is not a saved result or model. {remedy}")
    return document
