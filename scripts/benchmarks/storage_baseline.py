"""The store of cmdty/storage's README by least-squares Monte Carlo in NumPy, with that library's method.

Everything is vectorised over paths and levels, in float32 as jaxval is. Paths are antithetic, all levels share one
regression a day, and a bump keeps the policy and the random numbers unless it changes the store itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

DATES = pd.date_range("2021-04-25", "2022-03-31")
QUOTES = np.array([16.61, 15.68, 15.42, 15.31, 15.27, 15.13, 15.96, 17.22, 17.32, 17.66, 17.59, 16.81])
MONTH = np.asarray((DATES.month - 4) % 12)
STOCKS, INJECT, WITHDRAW = np.array([[0, 2000, 5000, 7000], [250, 175, 155, 132], [150, 200, 260, 275]], float)
OPENING, FEE_IN, FEE_OUT, RATE = 1500.0, 0.01, 0.025, 0.01
MODEL = {"mean_reversion": 91.0, "spot_volatility": 0.85, "long_volatility": 0.3, "seasonal_volatility": 0.19}
YEARS = np.arange(1, len(DATES) + 1) / 365
DISCOUNT = np.exp(-RATE * YEARS).tolist()
LEVELS, CHUNK = 61, 4096
REAL = np.float32


@dataclass(frozen=True)
class Store:
    capacity: float = 7000.0
    inject: float = 1.0
    withdraw: float = 1.0

    def ceilings(self) -> list[float]:
        """The most after each day from which the store can still be emptied."""
        most = [0.0]
        for _ in DATES[1:]:
            most.append(min(float(np.interp(most[-1], STOCKS - self.withdraw * WITHDRAW, STOCKS)), self.capacity))
        return most[::-1]

    def closings(self, stock: np.ndarray, ceiling: float) -> list[np.ndarray]:
        down = stock - self.withdraw * np.interp(stock, STOCKS, WITHDRAW).astype(REAL)
        up = stock + self.inject * np.interp(stock, STOCKS, INJECT).astype(REAL)
        return [np.clip(closing, 0, ceiling) for closing in (stock, down, up)]


def normals(paths: int, seed: int) -> np.ndarray:
    half = np.random.default_rng(seed).standard_normal((len(DATES), 3, paths // 2), REAL)
    return np.stack([half, -half], axis=-1).reshape(len(DATES), 3, paths)


def days_of(noise: np.ndarray, quotes: np.ndarray, model: dict[str, float]) -> Iterator[tuple]:
    """Each day's price and regressors."""
    reversion, spot, long, seasonal = model.values()
    season = 0.5 * np.cos(2 * np.pi * np.asarray((DATES - pd.Timestamp("2021-02-01")).days) / 365.25)
    variance = (
        spot**2 * -np.expm1(-2 * reversion * YEARS) / (2 * reversion) + (long**2 + (seasonal * season) ** 2) * YEARS
    )
    median, season = np.exp(-variance / 2).tolist(), season.tolist()
    kept = np.array([[np.exp(-reversion / 365)], [1], [1]], REAL)
    sizes = np.array(
        [[spot * np.sqrt((1 - kept[0, 0] ** 2) / 2 / reversion)], [long / 365**0.5], [seasonal / 365**0.5]]
    )
    factors, sizes = np.zeros(noise.shape[1:], REAL), sizes.astype(REAL)
    for day, shocks in enumerate(noise):
        factors = kept * factors + sizes * shocks
        level = median[day] * np.exp(factors[0] + factors[1] + season[day] * factors[2])
        rows = np.empty((10, len(level)), REAL)
        rows[0], rows[1:4], rows[4] = 1, factors, level - 1
        np.square(rows[1:5], out=rows[5:9])
        np.multiply(rows[4], rows[1], out=rows[9])
        yield float(quotes[MONTH[day]]) * level, rows


def cash_of(change: np.ndarray, price: np.ndarray, day: int) -> np.ndarray:
    fees = np.maximum(FEE_IN * change, -FEE_OUT * change)
    return (-DISCOUNT[day] * change) * price - DISCOUNT[day] * fees


def cell_of(stock: np.ndarray, ceiling: float) -> tuple[np.ndarray, np.ndarray]:
    place = stock * ((LEVELS - 1) / max(ceiling, 1e-6))
    below = np.minimum(np.floor(place), LEVELS - 2)
    return below.astype(np.intp), place - below


def fit(store: Store, noise: np.ndarray) -> list[np.ndarray]:
    days, ceilings = list(days_of(noise, QUOTES, MODEL)), store.ceilings()
    realised, policy = np.zeros((LEVELS, noise.shape[-1]), REAL), []
    for day in reversed(range(len(days))):
        price, rows = days[day]
        realised -= realised[0].copy()
        exact = rows.astype(float)
        policy.append(realised @ (exact.T @ np.linalg.pinv(exact @ exact.T, 1e-12, True)).astype(REAL))
        expected, stocks = policy[-1] @ rows, np.linspace(0, ceilings[day - 1] if day else OPENING, LEVELS, dtype=REAL)
        best = earned = None
        for closing in store.closings(stocks, ceilings[day]):
            below, weight = cell_of(closing, ceilings[day])
            between = np.zeros((LEVELS, LEVELS), REAL)
            between[np.arange(LEVELS), below], between[np.arange(LEVELS), below + 1] = 1 - weight, weight
            cash = cash_of((closing - stocks)[:, None], price, day)
            score, later = between @ expected + cash, between @ realised + cash
            earned = later if best is None else np.where(score > best, later, earned)
            best = score if best is None else np.maximum(score, best)
        realised = earned
    return policy[::-1]


def follow(store: Store, policy: list[np.ndarray], noise: np.ndarray, quotes: np.ndarray, model: dict) -> np.ndarray:
    ceilings, totals = store.ceilings(), []
    for first in range(0, noise.shape[-1], CHUNK):
        part = noise[..., first : first + CHUNK]
        paths = np.arange(part.shape[-1])
        stock, total = np.full(len(paths), OPENING, REAL), np.zeros(len(paths))
        for day, (price, rows) in enumerate(days_of(part, quotes, model)):
            expected, closings = (policy[day] @ rows).ravel(), np.stack(store.closings(stock, ceilings[day]))
            below, weight = cell_of(closings, ceilings[day])
            cells = below * len(paths) + paths
            lower, cash = expected.take(cells), cash_of(closings - stock, price, day)
            scores = cash + lower + weight * (expected.take(cells + len(paths)) - lower)
            choice = (
                np.where(scores[2] > np.maximum(scores[0], scores[1]), 2, scores[1] > scores[0]) * len(paths) + paths
            )
            stock = closings.take(choice)
            total += cash.take(choice)
        totals.append(total)
    return np.concatenate(totals).reshape(-1, 2).mean(axis=1)


def value(paths: int, fit_paths: int, greeks: bool) -> dict[str, tuple[float, float]]:
    """Means and standard errors: of the value and, by a bump each, of its slopes to quotes, model and store."""
    store, training, noise = Store(), normals(fit_paths, 1), normals(paths, 2)
    policy = fit(store, training)
    figures = {"value": (base := follow(store, policy, noise, QUOTES, MODEL))}
    if greeks:
        for month, bump in enumerate(0.02 * np.eye(len(QUOTES))):
            figures[f"quote {month}"] = (follow(store, policy, noise, QUOTES + bump, MODEL) - base) / 0.02
        for key, level in MODEL.items():
            figures[key] = (follow(store, policy, noise, QUOTES, MODEL | {key: 1.01 * level}) - base) / (0.01 * level)
        for key, level in vars(store).items():
            other = replace(store, **{key: 0.98 * level})
            figures[key] = (base - follow(other, fit(other, training), noise, QUOTES, MODEL)) / (0.02 * level)
    return {key: (pairs.mean(), pairs.std() / np.sqrt(len(pairs))) for key, pairs in figures.items()}
