"""The formats of `result.json` and `model.json`. A file of any earlier version must stay readable."""

import importlib.metadata
import platform

from jaxval._keys import value_at
from jaxval._plain import plain
from jaxval._types import Document
from jaxval._version import __version__
from jaxval.cases._result import Result
from jaxval.data._documents import FORMAT_VERSION

_LIBRARIES = ["jax", "jaxlib", "equinox", "optax", "numpyro", "numpy", "scipy", "pandas"]


def result_document(result: Result) -> Document:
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


def model_document(result: Result) -> Document:
    return {
        "format_version": FORMAT_VERSION,
        "study": result.study,
        "model": plain(result.model, "model"),
        "versions": {"jaxval": __version__},
    }
