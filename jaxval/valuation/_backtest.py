"""Each past year valued from the data before it, beside what it really paid."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from jaxval._errors import InputError, collect_warnings, warn
from jaxval._estimate import Estimate, sample_quantile
from jaxval._parameters import Numbers
from jaxval._progress import report_progress
from jaxval._schema import Section
from jaxval.markets._data import COMMODITIES
from jaxval.markets._kinds import fit_inputs
from jaxval.markets._known import HistorySection
from jaxval.markets._market import MarketInputs
from jaxval.markets.forwards._tables import FuelForwardsSection
from jaxval.valuation._chain import Valuation, value_assets
from jaxval.valuation._settings import Settings


class BacktestSection(Section):
    """What `jaxval backtest` tries. `jaxval run` leaves this table alone."""

    quotes: bool = True
    """Whether each year's true monthly means are given as forward quotes, so that only shape and volume are judged."""
    years: Annotated[list[int], Field(min_length=1)] | None = None
    """The years to value. By default every whole one in `[data]` that has a whole year before it."""
    history_years: Annotated[int, Field(ge=1)] | None = None
    """The most years before each that the model is fitted to. By default all."""


class Measured(NamedTuple):
    """A figure of a valuation, and its spread over the paths unless that is on history."""

    figure: Estimate
    draws: np.ndarray | None
    # `{money}` stands for the currency.
    unit: str
    # Whether it is far enough from zero for its errors to be taken as shares.
    sized: bool = True


@dataclass(frozen=True)
class Subject:
    """What is backtested. `history` is what the model is fitted to, and `actual` what the assets really faced."""

    model: Any
    history: pd.DataFrame
    actual: pd.DataFrame
    assets: Mapping[str, Any]
    settings: Settings
    measure: Callable[[Valuation], dict[str, Measured]]
    # The case's own, of which only the way of meeting quotes is used.
    forwards: FuelForwardsSection | None = None


@dataclass(frozen=True)
class Try:
    """One figure in one year. The baseline is the year before, scaled to the quotes if there are any."""

    paid: float
    model: Estimate
    p90: Estimate
    p10: Estimate
    inside: bool
    baseline: float


@dataclass(frozen=True)
class Record:
    """One figure over the years. Errors are mean absolute ones, in its `unit` and as shares of what was paid."""

    unit: str
    years: dict[str, Try]
    error: float
    baseline_error: float
    relative_error: float | None
    baseline_relative_error: float | None
    # The share of years that lay between P90 and P10, which should be near 80%.
    coverage: float


def backtest_years(subject: Subject, options: BacktestSection) -> dict[str, Record]:
    tries: dict[str, dict[str, Try]] = {}
    doubts: dict[str, tuple[str, list[int]]] = {}
    units: dict[str, tuple[str, bool]] = {}
    years = _years(subject, options)
    for done, year in enumerate(years):
        report_progress("Backtesting", done, len(years))
        try:
            with collect_warnings() as sentences:
                paid, baseline, modelled = _valuations(subject, options, year)
        except InputError as error:
            error.args = (f"backtest of {year}: {error}",)
            raise
        for sentence in sentences:
            kind = "".join(letter for letter in sentence if letter.isalpha())
            doubts.setdefault(kind, (sentence, []))[1].append(year)
        for name in (name for name in modelled if name in paid and name in baseline):
            draws: Numbers = modelled[name].draws
            low, high = (sample_quantile(draws, p, subject.settings.antithetic) for p in (0.1, 0.9))
            real, slack = paid[name].figure.mean, 1e-5 * max(abs(low.mean), abs(high.mean))
            inside = bool(low.mean - slack <= real <= high.mean + slack)
            tried = Try(real, modelled[name].figure, low, high, inside, baseline[name].figure.mean)
            tries.setdefault(name, {})[str(year)] = tried
            units[name] = paid[name].unit, paid[name].sized
    for sentence, (first, *others) in doubts.values():
        warn(f"In {first}{f', and likewise in {len(others)} other years' if others else ''}: {sentence}")
    return {name: _record(own, *units[name]) for name, own in tries.items()}


def _years(subject: Subject, options: BacktestSection) -> list[int]:
    def whole(frame: pd.DataFrame) -> set[int]:
        times = frame.index.tz_localize(None)
        first, after = times[0], times[-1] + (frame.index[-1] - frame.index[-2])
        return set(range(first.year + (first > pd.Timestamp(first.year, 1, 1)), after.year))

    covered = whole(subject.actual) & whole(subject.history) if len(subject.history) > 1 else set()
    possible = sorted(year for year in covered if year - 1 in covered)
    if not possible:
        raise InputError("data: a backtest needs two whole calendar years, one to fit and one to value. Give more.")
    for year in set(options.years or ()) - set(possible):
        raise InputError(
            f"backtest.years: the data does not hold all of {year} and of the year before. "
            f"Choose from {possible[0]} to {possible[-1]}."
        )
    return sorted(set(options.years or possible))


def _valuations(subject: Subject, options: BacktestSection, year: int) -> list[dict[str, Measured]]:
    """What the year paid, the baseline, and the model, which sees nothing of the year but any quotes."""
    actual, before = (subject.actual[subject.actual.index.year == number] for number in (year, year - 1))
    past = subject.history.index.year
    history = subject.history[(past < year) & (past >= year - (options.history_years or year))]
    model, forwards = subject.model, None
    if options.quotes:
        means = actual[[name for name in COMMODITIES if name in actual]].groupby(actual.index.month).mean()
        before = before.assign(**{name: _scaled(before[name], means[name]) for name in means})
        months = [f"{year}-{month:02}" for month in means.index]
        quotes: dict[str, Any] = {name: dict(zip(months, means[name], strict=True)) for name in means}
        forwards = FuelForwardsSection(**quotes, adjustment=subject.forwards.adjustment if subject.forwards else None)
        # The level is known, so its risk has no place in the bands.
        model = model.model_copy(update={"level_risk": False}) if hasattr(model, "level_risk") else model
    start, days = pd.Timestamp(year, 1, 1), 365 + pd.Timestamp(year, 1, 1).is_leap_year
    simulated = MarketInputs(model, history, forwards, start.date(), days, subject.settings.rate)
    markets = [
        MarketInputs(HistorySection(), actual),
        MarketInputs(HistorySection(), _on(actual.index, before)),
        simulated,
    ]
    lean = subject.settings.lean().model_copy(update={"control_variates": False})
    return [subject.measure(value_assets(fit_inputs(inputs), subject.assets, lean)) for inputs in markets]


def _scaled(prices: pd.Series, means: pd.Series) -> pd.Series:
    """To these monthly means. A month in which either mean is not positive is shifted instead."""
    old, new = prices.groupby(prices.index.month).transform("mean"), means[prices.index.month].to_numpy()
    return (prices * new / old).where((old > 0) & (new > 0), prices + new - old)


def _on(times: pd.DatetimeIndex, before: pd.DataFrame) -> pd.DataFrame:
    """The year before on this year's calendar, so that terms that go by date apply. 29 February repeats the 28th."""
    clock = before.index.tz_localize(None)
    rows = before.set_axis(clock)[~clock.duplicated()]
    return rows.reindex(times.tz_localize(None) - pd.DateOffset(years=1), method="ffill").set_axis(times)


def _record(years: dict[str, Try], unit: str, sized: bool) -> Record:
    paid = np.array([each.paid for each in years.values()])
    misses = np.abs(np.array([(each.model.mean, each.baseline) for each in years.values()]).T - paid)
    shares = (misses / paid).mean(axis=1).tolist() if sized and (paid > 0).all() else [None, None]
    coverage = float(np.mean([each.inside for each in years.values()]))
    return Record(unit, years, *misses.mean(axis=1).tolist(), *shares, coverage)  # type: ignore[call-arg]


def values_and_capture_rates(valuation: Valuation) -> dict[str, Measured]:
    """Each position's value and, for a contract on a plant, its capture rate; and the value of a book's total."""
    measured, several = {}, len(valuation.positions) > 1
    for valued in [None] * several + valuation.positions:
        figures, outcome = valuation.figures(valued), valued.outcome if valued else valuation.total
        name = f"{valued.position.key.removesuffix('.contract')}." if several and valued else ""
        # The quotes came true, so the hedge paid nothing, and the hedged cash is the one to compare.
        draws = figures.hedge.cash if figures.hedge else outcome.cash
        contracts = any(each.position.study == "ppa" for each in ([valued] if valued else valuation.positions))
        measured[f"{name}value"] = Measured(figures.value, draws, "{money}", sized=not contracts)
        if rate := getattr(figures, "capture_rate", None):
            sums = {key: years[-1] for key, years in outcome.samples.items()}
            hours = len(valuation.market.calendar.hours)
            rates = 100 * hours * sums["sales"] / (sums["output"] * sums["price_hours"]) if sums else None
            measured[f"{name}capture_rate"] = Measured(100 * rate, rates, "% of base", sized=False)
    return measured
