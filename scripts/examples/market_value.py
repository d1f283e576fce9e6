"""Make the market-value example's data: one SIMULATED year of a power market, and three SIMULATED years of wind.

    python scripts/examples/market_value.py

Regional winds share one weather system, and prices rise steeply at both ends of residual demand. The sizes are like
Germany's, but no number comes from a real market or station.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal, stats

FOLDER = Path(__file__).parents[2] / "jaxval" / "examples" / "market-value"
HOURS = pd.date_range("2021-01-01", "2023-12-31 23:00", freq="h", tz="Europe/Berlin")
WINTER = np.cos(2 * np.pi * (HOURS.day_of_year.to_numpy() - 10) / 365.25)
# Each place's correlation with the common weather, and its Weibull scale in m/s at 10 m.
PLACES = {"north": (0.95, 5.2), "south": (0.8, 4.3), "plain": (0.93, 5.0), "hill": (0.55, 5.3)}
CAPACITY_MW = {"north": 40_000, "south": 15_000}
POWER_CURVE = ([3, 4, 6, 8, 10, 12, 13.5, 25], [0, 0.03, 0.15, 0.38, 0.74, 0.97, 1, 1])


def persistent(random: np.random.Generator, hours: float) -> np.ndarray:
    """A standard normal series that forgets in about this many hours."""
    memory = np.exp(-1 / hours)
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.standard_normal(len(HOURS)))


def wind_speeds(random: np.random.Generator) -> pd.DataFrame:
    common, speeds = persistent(random, 40), {}
    for place, (tie, scale) in PLACES.items():
        rank = stats.norm.cdf(tie * common + np.sqrt(1 - tie**2) * persistent(random, 10))
        speeds[f"{place}_ms"] = stats.weibull_min.ppf(rank, 2.1, scale=scale * (1 + 0.17 * WINTER))
    return pd.DataFrame(speeds, HOURS).round(1)


def market(random: np.random.Generator, speeds: pd.DataFrame) -> pd.DataFrame:
    wind = sum(
        mw * np.interp(speeds[f"{name}_ms"] * 10**0.14, *POWER_CURVE, right=0) for name, mw in CAPACITY_MW.items()
    )
    wind *= np.exp(0.06 * persistent(random, 12))
    hour, working = HOURS.hour.to_numpy(), HOURS.day_of_week < 5
    waking = np.exp(-(((hour - 10) / 4.5) ** 2)) + 0.85 * np.exp(-(((hour - 18.5) / 3.5) ** 2))
    demand = 40_000 + 4000 * WINTER + 4000 * working + (11_000 + 6000 * working) * waking + 900 * persistent(random, 30)
    sun = np.maximum(0.62 * np.cos(2 * np.pi * (HOURS.tz_convert("UTC").hour.to_numpy() - 11) / 24) - 0.32 * WINTER, 0)
    solar = 40_000 * sun * stats.beta.ppf(stats.norm.cdf(persistent(random, 30)), 5, 2)
    tightness = (demand - wind - solar - 32_000) / 20_000
    noise = signal.lfilter(
        [1], [1, -0.85], 2.5 * random.standard_t(5, len(HOURS)) * np.exp(0.3 * persistent(random, 20))
    )
    noise = signal.lfilter([1], [1, *[0] * 23, -0.3], noise)
    price = np.maximum(80 + 5 * WINTER + 32 * tightness + 11 * tightness**3, -60) + noise
    power = pd.DataFrame({"demand_mw": demand, "wind_mw": wind, "solar_mw": solar}, HOURS)
    return power.round(-1).astype(int).assign(price_eur_mwh=price.round(1))


def write(table: pd.DataFrame, name: str) -> None:
    table = table.set_axis(table.index.tz_convert("UTC").strftime("%Y-%m-%dT%H:%MZ"))
    table.rename_axis("time_utc").to_csv(FOLDER / name, compression={"method": "gzip", "mtime": 0})


def main() -> None:
    random = np.random.default_rng(1)
    speeds = wind_speeds(random)
    write(market(random, speeds).loc["2023"], "simulated-market.csv.gz")
    write(speeds, "simulated-wind.csv.gz")


if __name__ == "__main__":
    main()
