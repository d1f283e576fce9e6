"""Make the portfolio example's data: four SIMULATED years of one wind farm and two solar parks.

    python scripts/examples/portfolio.py

Wind speeds go through a power curve, and cloud dims a clear sky. That is not the study's lognormal model, so the
example shows how the model copes with output of a realistic shape. No number comes from a real plant.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal, stats

TARGET = Path(__file__).parents[2] / "jaxval" / "examples" / "portfolio" / "simulated-output.csv"
DATES = pd.date_range("2021-01-01", "2024-12-31", name="date")
WINTER = np.cos(2 * np.pi * (DATES.day_of_year.to_numpy() + 5) / 365.25)
# Of the weather at the wind farm and at the two parks: windy days are a little cloudier.
CORRELATION = [[1.0, -0.2, -0.1], [-0.2, 1.0, 0.55], [-0.1, 0.55, 1.0]]
PERSISTENCE = 0.5


def wind_farm(rank: np.ndarray, capacity_mw: float) -> np.ndarray:
    speed = stats.weibull_min.ppf(rank, 3.6, scale=8.2 + 1.3 * WINTER)
    through_the_day = speed[:, None] * np.linspace(0.6, 1.4, 24)
    return capacity_mw * np.minimum((through_the_day / 12) ** 3, 0.95).sum(axis=1)


def solar_park(rank: np.ndarray, capacity_mw: float, swing: float) -> np.ndarray:
    clear_hours = 4.6 * (1 - swing * WINTER)
    return capacity_mw * clear_hours * (0.1 + 0.9 * stats.beta.ppf(rank, 3.6 - 1.6 * WINTER, 1.5))


def main() -> None:
    shocks = np.random.default_rng(1).standard_normal((len(DATES), 3)) @ np.linalg.cholesky(CORRELATION).T
    ranks = stats.norm.cdf(signal.lfilter([np.sqrt(1 - PERSISTENCE**2)], [1, -PERSISTENCE], shocks, axis=0)).T
    output = {
        "wind_mwh": wind_farm(ranks[0], 60),
        "solar_north_mwh": solar_park(ranks[1], 30, 0.75),
        "solar_south_mwh": solar_park(ranks[2], 20, 0.65),
    }
    pd.DataFrame(output, DATES).round(2).to_csv(TARGET)


if __name__ == "__main__":
    main()
