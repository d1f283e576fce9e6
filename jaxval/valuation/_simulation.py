"""One pass over the valuation's paths, which are drawn once for all the assets."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxval._estimate import Estimate
from jaxval._padding import lengthened, padded, spare_days
from jaxval._parameters import Numbers
from jaxval._types import Keywords
from jaxval.engine._asset import Asset
from jaxval.engine._forward import CONTROL, Model, Tape, greeks_of, run_policy
from jaxval.engine._noise import Noise
from jaxval.engine._policy import Policy
from jaxval.engine._sampling import Sampling
from jaxval.engine._selection import Selection
from jaxval.engine._stock import Stock
from jaxval.engine._stream import KEPT_PATHS, stream
from jaxval.engine._value import _STOCK_CHUNK, _cpu_chunk
from jaxval.markets._market import Monitor
from jaxval.processes._anchored import Anchored
from jaxval.processes._process import Process
from jaxval.valuation._position import Ledger
from jaxval.valuation._view import Observed, Replayed, View, market_noise

# A path's Greeks cost several times its value, and need fewer digits.
_LEAST_GREEK_PATHS, _GREEK_SHARE = 2**15, 8
_GREEKS = "greeks"
# Chunks in one call. The tape is allocated once for each call.
_ROUNDS = 16


class Benchmark(NamedTuple):
    """A fixed exposure to each price. What it earns beyond its mean gives the error of the intrinsic value."""

    exposures: Observed
    expected: Observed
    # Only the paths that `expected` is the mean of count, and they count for all.
    paths: Any
    weight: Numbers

    def split_at(self, detailed: int, paths: int) -> tuple["Benchmark", "Benchmark | None"]:
        """For the first `detailed` of so many paths, and for the others, which it may not need."""
        return (self, self) if self.paths > detailed else (self._replace(weight=self.weight * detailed / paths), None)


class Holding(NamedTuple):
    """An asset as the kernel runs it."""

    asset: Asset
    policy: Policy
    view: View
    # Among the leaves of `model`.
    selection: Selection
    controls: Numbers = None
    ledger: Ledger | None = None
    benchmark: Benchmark | None = None
    # The quantities in its ledger, beside the cash.
    quantities: tuple[str, ...] = ()

    @property
    def kept(self) -> list[tuple[str, str]]:
        """The outputs whose first paths are needed, for distributions."""
        yearly = ("cash", "cash_flow", *self.quantities) if self.ledger else ()
        return [("path", "cash"), *(("years", name) for name in yearly)]

    def with_idle_days(self, spare: int) -> "Holding":
        asset, policy = lengthened((self.asset, self.policy), spare)
        benchmark = self.benchmark and Benchmark(*padded(self.benchmark[:2], spare), *self.benchmark[2:])
        return self._replace(asset=asset, policy=policy, controls=padded(self.controls, spare), benchmark=benchmark)

    def model(self, market: Process) -> Model:
        return Model(self.view.process(market), self.asset)


class Accounts(NamedTuple):
    """Which days lie in each month and each year, and what undoes each day's discount."""

    months: Float[np.ndarray, "month day"]
    years: Float[np.ndarray, "year day"]
    growth: Float[np.ndarray, " day"]

    def with_idle_days(self, spare: int) -> "Accounts":
        """And with empty rows up to the most months and years that so many days can touch, whenever they begin."""
        days = len(self.growth) + spare
        months, years = (
            padded(padded(periods, spare, axis=1), max(days // length + 2 - len(periods), 0))
            for periods, length in ((self.months, 30), (self.years, 365))
        )
        return Accounts(months, years, padded(self.growth, spare))


class HoldingOutputs(NamedTuple):
    """One holding's means and first paths, by their group in the kernel's outputs and then by name."""

    means: dict[str, dict[str, Estimate]]
    samples: dict[str, dict[str, np.ndarray]]


def simulate_holdings(
    market: Process,
    holdings: Sequence[Holding],
    sampling: Sampling,
    task: str,
    accounts: Accounts | None = None,
    monitor: Monitor | None = None,
    greek_paths: int | None = None,
) -> list[HoldingOutputs]:
    """The value is taken on all paths, the Greeks on the first `greek_paths`, and all else on the first many."""
    days = holdings[0].policy.steps - holdings[0].view.paired
    spare = spare_days(days, market, *(holding.asset for holding in holdings))
    market, days, holdings = lengthened(market, spare), days + spare, [each.with_idle_days(spare) for each in holdings]
    swept = min(greek_paths or _default_greek_paths(market, sampling.paths), sampling.paths)
    swept += sampling.antithetic and swept % 2
    detailed = max(KEPT_PATHS, swept if any(holding.selection.names for holding in holdings) else 0)
    # A few more paths are not worth a second program.
    taped = any(holding.selection.names or holding.ledger for holding in holdings) or len(holdings) > 1
    detailed = detailed if taped and sampling.paths >= 1.5 * detailed else sampling.paths

    def chunk(taped: bool) -> int:
        paths = _cpu_chunk(days * market.noise_size, greeks=taped)
        return min(paths, _STOCK_CHUNK) if any(isinstance(holding.asset, Stock) for holding in holdings) else paths

    benchmarks = [h.benchmark.split_at(detailed, sampling.paths) if h.benchmark else (None, None) for h in holdings]
    holdings = [each._replace(benchmark=pair[0]) for each, pair in zip(holdings, benchmarks, strict=True)]
    streamed = stream(
        _figures,
        (market, tuple(holdings), accounts and accounts.with_idle_days(spare), monitor, np.uint32(swept)),
        dataclasses.replace(sampling, paths=detailed),
        keep=[_label(*output, place) for place, holding in enumerate(holdings) for output in holding.kept],
        cpu_chunk=chunk(taped),
        rounds=_ROUNDS if taped else 1,
        task=task,
        paths_of=lambda label: swept if label.startswith(_GREEKS) else detailed,
    )
    if detailed < sampling.paths:
        plain = tuple(
            each._replace(selection=Selection(), ledger=None, benchmark=pair[1])
            for each, pair in zip(holdings, benchmarks, strict=True)
        )
        options: Keywords = {
            "cpu_chunk": chunk(len(plain) > 1 or bool(plain[0].benchmark)),
            "task": task,
            "first_path": detailed,
        }
        streamed = streamed.followed_by(stream(_figures, (market, plain, None, None, None), sampling, **options))
    simulated = [HoldingOutputs({}, {}) for _ in holdings]
    parts: tuple[dict[str, Any], ...] = (streamed.estimates, streamed.samples)
    for part, outputs in enumerate(parts):
        for label, output in outputs.items():
            group, name, place = _parts(label)
            if accounts and group in ("months", "years"):
                output = output[
                    np.r_[: len(accounts.months)] if group == "months" else np.r_[: len(accounts.years), -1]
                ]
            simulated[place][part].setdefault(group, {})[name] = output
    return simulated


def _default_greek_paths(market: Process, paths: int) -> int:
    """Deltas to quotes are traded, and so get more."""
    return max(KEPT_PATHS if isinstance(market, Anchored) else _LEAST_GREEK_PATHS, paths // _GREEK_SHARE)


def _label(group: str, name: str, place: int) -> str:
    return f"{group} of {name} #{place}"


def _parts(label: str) -> tuple[str, str, int]:
    group, _, rest = label.partition(" of ")
    name, _, place = rest.rpartition(" #")
    return group, name, int(place)


def _figures(
    arguments: tuple[Process, tuple[Holding, ...], Accounts | None, Callable | None, Numbers], noise: Noise
) -> dict[str, Array]:
    market, holdings, accounts, monitor, greek_paths = arguments
    # One asset steps along with its market, which spares writing the paths down.
    days = holdings[0].policy.steps - holdings[0].view.paired
    source = market if len(holdings) == 1 else Replayed.of(market, noise, days)
    outputs: dict[str, Array] = {}
    for place, holding in enumerate(holdings):
        totals, tape = run_policy(holding.model(source), holding.policy, noise, holding.controls)
        groups = {"path": {"cash": totals["cash"], "value": totals["cash"] - totals.get(CONTROL, 0.0)}}
        if holding.selection.names:
            swept = tape if source is market else tape._replace(noise=market_noise(tape.noise))
            groups[_GREEKS] = _greeks_if(noise.path[0] < greek_paths, holding.model(market), holding, noise, swept)
        if holding.ledger and accounts:
            groups |= _by_period(holding.ledger(holding.asset, tape.observation, tape.moves), accounts)
        if holding.benchmark:
            groups["path"]["benchmark"] = _surprise(holding.benchmark, holding.view.days(tape.observation), noise)
        if monitor and accounts and not place:
            shares = accounts.years.sum(axis=0) / accounts.years.sum()
            daily = monitor(market, holding.view.states(tape.state))
            groups["monitor"] = {name: jnp.matmul(shares, figure.astype(float)) for name, figure in daily.items()}
        outputs |= {_label(group, name, place): x for group, named in groups.items() for name, x in named.items()}
    return outputs


def _greeks_if(wanted: Array, model: Model, holding: Holding, noise: Noise, tape: Tape) -> dict[str, Array]:
    def zeros() -> dict[str, Array]:
        parameters = holding.selection.pick(model)
        return {name: jnp.zeros((*leaf.shape, len(noise.path)), leaf.dtype) for name, leaf in parameters.items()}

    return jax.lax.cond(wanted, lambda: greeks_of(model, holding.selection, noise, tape), zeros)


def _by_period(daily: dict[str, Array], accounts: Accounts) -> dict[str, dict[str, Array]]:
    """`years` end with a row for the whole horizon."""
    daily = {"cash_flow": daily["cash"] * accounts.growth[:, None]} | daily
    rows = jnp.concatenate([accounts.months, accounts.years, accounts.years.sum(axis=0, keepdims=True)])
    sums, months = {name: jnp.matmul(rows, days) for name, days in daily.items()}, len(accounts.months)
    return {"months": {n: x[:months] for n, x in sums.items()}, "years": {n: x[months:] for n, x in sums.items()}}


def _surprise(benchmark: Benchmark, observed: Observed, noise: Noise) -> Array:
    def earned(exposure: Array, expected: Array, paths: Array) -> Array:
        return (exposure[..., None] * (paths - expected[..., None])).reshape(-1, paths.shape[-1]).sum(axis=0)

    surprise = sum(jax.tree.leaves(jax.tree.map(earned, benchmark.exposures, benchmark.expected, observed)))
    return jnp.where(noise.path < benchmark.paths, surprise * benchmark.weight, 0)
