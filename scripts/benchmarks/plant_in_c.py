"""Builds and calls `plant_in_c.c`. It needs GCC with OpenMP, and glibc's vector maths."""

import ctypes
import os
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.plant_baselines import Work

_REAL = ("level", "alpha", "beta", "short_run", "season", "weekday", "garch", "location", "skew", "factor", "burn")
_ARRAYS = dict.fromkeys((*_REAL, "volumes", "continuation", "low", "high"), np.float32)
_ARRAYS |= dict.fromkeys(("source", "target", "opening"), np.int32)
_NUMBERS = ("equilibrium", "price_cap", "variance_cap", "mixing_mean", "mixing_shape")
_NUMBERS += ("variable_cost", "carbon_intensity", "efficiency", "least_load")
_FLAGS = ["-O3", "-march=native", "-mprefer-vector-width=512", "-ffast-math", "-fopenmp", "-fPIC"]
_LANES = 64


class _Work(ctypes.Structure):
    _fields_ = [(name, ctypes.c_void_p) for name in _ARRAYS] + [(name, ctypes.c_float) for name in _NUMBERS]


def in_c(work: Work) -> Callable[[Work, int], np.ndarray] | None:
    """Compiled for the sizes of `work`. None where it cannot be built."""
    sizes = {"STATES": work.continuation.shape[1], "MOVES": len(work.source), "LAGGED": work.short_run.shape[1]}
    with tempfile.TemporaryDirectory() as folder:
        code, library = Path(folder, "plant.o"), Path(folder, "plant.so")
        defined = [f"-D{name}={size}" for name, size in sizes.items()]
        try:
            subprocess.run(["gcc", *_FLAGS, *defined, "-c", Path(__file__).with_suffix(".c"), "-o", code], check=True)
            # Linked without fast maths, which would change the rounding of the whole process.
            subprocess.run(["gcc", "-shared", "-fopenmp", code, "-o", library, "-lm"], check=True)
            values = ctypes.CDLL(str(library)).values
        except (OSError, subprocess.CalledProcessError):
            return None

    def run(work: Work, paths: int) -> np.ndarray:
        arrays = [np.ascontiguousarray(getattr(work, name), kind) for name, kind in _ARRAYS.items()]
        packed = _Work(*(array.ctypes.data for array in arrays), *(getattr(work, name) for name in _NUMBERS))
        totals, cores = np.zeros(paths + _LANES, np.float32), len(os.sched_getaffinity(0))
        steps, output = len(work.volumes), ctypes.c_void_p(totals.ctypes.data)
        values(ctypes.byref(packed), steps, ctypes.c_int64(paths), cores, output)
        return totals[:paths]

    return run
