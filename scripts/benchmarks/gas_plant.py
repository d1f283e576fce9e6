"""The shipped gas plant over 365 days: against NumPy and Numba, and with Greeks and control variates."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxval
from benchmarks.fitted_plant import DAYS, FittedPlant, fit_example
from benchmarks.harness import Row, require_agreement, timed
from benchmarks.plant_baselines import in_numba, in_numpy, work_of
from jaxval._estimate import Estimate, sample_mean
from jaxval.engine._stream import stream

WORK = "Gas plant, a million paths"
WANTED_ERROR = 0.0005


def run(scale: float = 1.0) -> list[Row]:
    sampling = jaxval.Sampling(int(1_000_000 * scale) // 2 * 2, seed=1)
    fit = timed(lambda: fit_example(sampling), 2)
    fitted: FittedPlant = fit.answer
    double = dataclasses.replace(sampling, precision="float64")
    single, wide = (timed(lambda each=each: fitted.value(each).value, 2) for each in (sampling, double))

    def cost(seconds: float, paths: int = sampling.paths) -> str:
        return f"{seconds / paths / DAYS * 1e9:.1f} ns a path-day"

    detail = f"{cost(single.seconds)}; policy {fit.seconds:.1f} s, compiling {single.warm_up + fit.warm_up:.1f} s"
    rows = [Row(f"{WORK}, float32", "", single.seconds, "s", detail=detail)]
    rows.append(Row(f"{WORK}, float64", "", wide.seconds, "s", detail=cost(wide.seconds)))
    work = work_of(fitted)
    peers = (("NumPy, float64, one thread", in_numpy, 10, 15), ("Numba, float64, all cores", in_numba(), 4, 3))
    for name, peer, fewer, target in peers:
        paths = sampling.paths // fewer
        theirs = timed(lambda peer=peer, paths=paths: sample_mean(peer(work, paths)), 2)
        _agree(name, single.answer, theirs.answer)
        seconds, detail = theirs.seconds * fewer, f"{cost(theirs.seconds, paths)} on {paths:,} paths"
        rows.append(Row(f"{WORK}, float32", name, seconds / single.seconds, at_least=target, detail=detail))
        rows.append(Row(f"{WORK}, float64", name, seconds / wide.seconds))
    floor = timed(lambda: stream(_noise_alone, (), sampling).estimates, 2)
    rows.append(
        Row(WORK, "drawing its random numbers alone", single.seconds / floor.seconds, detail=cost(floor.seconds))
    )
    greeks = timed(lambda: fitted.value(sampling, fitted.parameters), 2)
    _agree("With Greeks", single.answer, greeks.answer.value)
    count = sum(np.size(greek.mean) for greek in greeks.answer.greeks.values())
    detail = f"{count} Greeks; {cost(greeks.seconds)}; compiling {greeks.warm_up:.1f} s"
    rows.append(
        Row(f"{WORK}, all Greeks", "its value alone", greeks.seconds / single.seconds, at_most=2.2, detail=detail)
    )
    whole = (greeks.seconds + fit.seconds) / (single.seconds + fit.seconds)
    rows.append(Row(f"{WORK}, all Greeks", "its value alone, both with fitting the policy", whole))
    return [*rows, _time_to_accuracy(fitted, sampling, single, scale)]


def _time_to_accuracy(fitted: FittedPlant, sampling: jaxval.Sampling, plain: Any, scale: float) -> Row:
    """Each method runs the paths that it needs, judged by its error on the full sample. Fitting controls is timed."""
    controlled = fitted.value(sampling, control_variates=True).value
    _agree("With control variates", plain.answer, controlled)
    timings = []
    for estimate, control in ((plain.answer, False), (controlled, True)):
        paths = int(scale * sampling.paths * (estimate.stderr / (WANTED_ERROR * estimate.mean)) ** 2)
        needed = dataclasses.replace(sampling, paths=paths)
        timings.append((paths, timed(lambda n=needed, c=control: fitted.value(n, control_variates=c), 2).seconds))
    detail = "; ".join(f"{paths:,} paths in {seconds:.1f} s" for paths, seconds in timings)
    work = "Gas plant to a standard error of 0.05%, control variates"
    return Row(work, "plain Monte Carlo", timings[0][1] / timings[1][1], at_least=5, detail=detail)


def _noise_alone(_: tuple, noise: Any) -> dict[str, jax.Array]:
    start = jnp.zeros((4, *noise.path.shape))
    return {"sum": jax.lax.fori_loop(0, DAYS, lambda day, total: total + noise.normal(day, 4), start)}


def _agree(what: str, ours: Estimate, theirs: Estimate) -> None:
    require_agreement(what, ours.mean, theirs.mean, 4 * np.hypot(ours.stderr, theirs.stderr))
