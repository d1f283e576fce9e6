"""Saved results, models and markets as JSON. A file of any earlier format must stay readable."""

import json
import re
from pathlib import Path

from jaxval._errors import InputError
from jaxval._types import Document
from jaxval.data.files._encoding import decode

FORMAT_VERSION = 1


_MAX_BYTES = 256 * 1024**2


def as_json(document: Document) -> str:
    text = json.dumps(document, indent=2, allow_nan=False)
    # A list of numbers on one line. No string holds a line break, so none is touched.
    return re.sub(r"\[\n([-+\d.e,\s]+)\]", lambda numbers: f"[{' '.join(numbers[1].split())}]", text) + "\n"


def load_result(path: str | Path) -> Document:
    """The contents of a saved `result.json`, as a dict. It reads a `model.json` too.

    Args:
        path: The file, or the folder that `save` wrote.

    Returns:
        Its keys in JSON's types, from this or any earlier version of jaxval.

    Example:
        >>> jaxval.load_result("results")["value"]["mean"]  # doctest: +SKIP
    """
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
