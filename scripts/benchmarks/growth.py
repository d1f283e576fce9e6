"""How the gas plant's time and memory grow with its paths and its horizon."""

import dataclasses

import jaxval
from benchmarks.fitted_plant import DAYS, FittedPlant, fit_example
from benchmarks.harness import Row, in_fresh_process, timed


def run(scale: float = 1.0) -> list[Row]:
    sampling = jaxval.Sampling(int(1_000_000 * scale), seed=1)
    fitted = fit_example(sampling)
    return [*_growth(fitted, sampling, timed(lambda: fitted.value(sampling), 2).seconds), *_memory(scale)]


def _growth(fitted: FittedPlant, sampling: jaxval.Sampling, seconds: float) -> list[Row]:
    fewer = dataclasses.replace(sampling, paths=sampling.paths // 10)
    decade = fit_example(fewer, 10 * DAYS)
    year, ten_years = (timed(lambda each=each: each.value(fewer), 1).seconds for each in (fitted, decade))
    return [
        Row("Time for a million paths", "100,000 paths", seconds / year),
        Row("Time for ten years", "one year", ten_years / year),
    ]


def _memory(scale: float) -> list[Row]:
    sizes = ((100_000, False), (10_000_000, False), (1_000_000, True))
    few, many, full = (in_fresh_process("growth", "whole_study", int(n * scale), greeks) for n, greeks in sizes)
    detail = f"{many.peak_gb:.2f} GB against {few.peak_gb:.2f} GB"
    return [
        Row(
            "The whole study, a million paths with Greeks",
            "",
            full.peak_gb,
            "GB",
            at_most=1.5,
            detail=f"{full.seconds:.0f} s",
        ),
        Row("Memory of ten million paths", "100,000 paths", many.peak_gb / few.peak_gb, at_most=1.2, detail=detail),
    ]


def whole_study(paths: int, greeks: bool) -> float:
    jaxval.use_all_cores()
    return jaxval.run("gas-plant", {"valuation.paths": paths, "valuation.greeks": greeks}).value.mean
