"""Longstaff and Schwartz's first put, with 50 dates and cubic regressions, against QuantLib.

Each library is imported only by the function that uses it, so that a whole process pays for its own start.
"""

import math
import os
import tempfile

from benchmarks.harness import Row, in_fresh_process, require_agreement, timed

FIT_PATHS = 65_536
WORK = "Bermudan put, a million paths"
PEER = "QuantLib's MCAmericanEngine, float64, one thread"


def run(scale: float = 1.0) -> list[Row]:
    paths = int(1_000_000 * scale)
    theirs = timed(lambda: in_quantlib(paths), 1)
    rows = []
    for precision, target in (("float32", 35), ("float64", None)):
        ours = timed(lambda precision=precision: in_jaxval(paths, precision), 5)
        require_agreement(WORK, ours.answer[0], theirs.answer[0], 4 * math.hypot(ours.answer[1], theirs.answer[1]))
        detail = f"{ours.seconds:.2f} s against {theirs.seconds:.1f} s; compiling {ours.warm_up:.1f} s"
        rows.append(Row(f"{WORK}, {precision}", PEER, theirs.seconds / ours.seconds, at_least=target, detail=detail))
    peer = in_fresh_process("bermudan", "in_quantlib", paths).seconds
    with tempfile.TemporaryDirectory() as cache:
        for start in ("compiling all", "with a warm cache"):
            seconds = in_fresh_process("bermudan", "from_the_start", paths, cache).seconds
            detail = f"{seconds:.1f} s against {peer:.1f} s"
            rows.append(Row(f"{WORK}, a whole process {start}", PEER, peer / seconds, at_least=4, detail=detail))
    return rows


def from_the_start(paths: int, cache: str) -> tuple[float, float]:
    import jaxval

    os.environ["JAXVAL_CACHE_DIR"] = cache
    jaxval.use_all_cores()
    jaxval.use_cache()
    return in_jaxval(paths, "float32")


def in_jaxval(paths: int, precision: str) -> tuple[float, float]:
    import jaxval

    stock, put = jaxval.GeometricBrownian(36, 0.06, 0.2, dt=0.02), jaxval.Bermudan(40, 0.06, dt=0.02)
    sampling = jaxval.Sampling(paths, seed=1, precision=precision)
    value = jaxval.value(stock, put, 50, sampling, basis=jaxval.Powers(3), fit_paths=FIT_PATHS).value
    return value.mean, value.stderr


def in_quantlib(paths: int) -> tuple[float, float]:
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
    days = ql.Actual365Fixed()
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(36)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.06, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days)),
    )
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 40), ql.AmericanExercise(today, today + 365))
    settings = {"timeSteps": 50, "polynomOrder": 3, "nCalibrationSamples": FIT_PATHS, "seed": 1}
    option.setPricingEngine(ql.MCAmericanEngine(process, "pseudorandom", requiredSamples=paths, **settings))
    return option.NPV(), option.errorEstimate()
