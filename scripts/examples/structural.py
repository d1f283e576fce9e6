"""Make the battery-structural example's data: three SIMULATED years of a power market that follows gas and carbon.

    python scripts/examples/structural.py

The solar fleet grows, fuel prices wander, and holidays lower demand. A 50 MW wind farm and a 20 MW solar park
share the fleets' weather. No number comes from a real market.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal, special

FOLDER = Path(__file__).parents[2] / "jaxval" / "examples" / "battery-structural"
HOLIDAYS = ("01-01", "05-01", "12-25", "12-26")


def market(first: int = 2024, last: int = 2026, seed: int = 1) -> pd.DataFrame:
    hours = pd.date_range(f"{first}-01-01", f"{last}-12-31 23:00", freq="h", tz="Europe/Berlin")
    random, day = np.random.default_rng(seed), pd.factorize(hours.date)[0]

    def persistent(memory_hours: float) -> np.ndarray:
        memory = np.exp(-1 / memory_hours)
        return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.standard_normal(len(hours)))

    winter, hour = np.cos(2 * np.pi * (hours.day_of_year.to_numpy() - 10) / 365.25), hours.hour.to_numpy()
    working = (hours.day_of_week < 5) & ~hours.strftime("%m-%d").isin(HOLIDAYS)
    waking = np.exp(-(((hour - 10) / 4.5) ** 2)) + 0.85 * np.exp(-(((hour - 18.5) / 3.5) ** 2))
    demand = 40 + 4 * winter + 4 * working + (11 + 6 * working) * waking + 0.9 * persistent(30)
    breeze = 1.2 * persistent(45) - 1.1 + 0.45 * winter
    wind = 50 * special.expit(breeze)
    sun = np.maximum(0.62 * np.cos(2 * np.pi * (hours.tz_convert("UTC").hour.to_numpy() - 11) / 24) - 0.32 * winter, 0)
    clear = persistent(30)
    solar = 45 * 1.12 ** (day / 365.25) * sun * special.expit(1 + 0.8 * clear)
    gas, carbon = (at * np.exp(size * persistent(6000))[24 * day] for at, size in ((36, 0.3), (72, 0.15)))
    tightness = (demand - wind - solar - 32) / 20
    merit = 0.85 + 0.33 * tightness + 0.08 * tightness**3 + 0.1 * persistent(8) * np.exp(0.3 * persistent(40))
    price = (gas + 0.2 * carbon) / 0.5 * np.where(merit > 0, merit, merit / 4)
    gigawatts = pd.DataFrame({"demand_gw": demand, "wind_gw": wind, "solar_gw": solar}, hours)
    parks = {
        "wind_farm_mw": np.rint(50 * special.expit(1.3 * breeze + 0.8 * persistent(8))),
        "solar_park_mw": 20 * sun * special.expit(1.5 + persistent(12) + 0.8 * clear),
    }
    return gigawatts.assign(price_eur_mwh=price, **parks, gas_eur_mwh=gas, carbon_eur_t=carbon).round(1)


def main() -> None:
    table, fuels = market(), ["gas_eur_mwh", "carbon_eur_t"]
    table[fuels].groupby(table.index.date).first().rename_axis("date").to_csv(FOLDER / "simulated-fuels.csv")
    table = table.drop(columns=fuels).set_axis(table.index.tz_convert("UTC").strftime("%Y-%m-%dT%H:%MZ"))
    table.rename_axis("time_utc").to_csv(FOLDER / "simulated-market.csv.gz", compression={"method": "gzip", "mtime": 0})


if __name__ == "__main__":
    main()
