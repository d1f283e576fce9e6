"""A small simulated market whose true curve and copulas are known. Its days include one of 23 hours."""

import numpy as np
import pandas as pd
import pyvinecopulib as pv
from scipy import signal

HOURS = pd.date_range("2023-03-01", "2023-04-30 23:00", freq="h", tz="Europe/Berlin")
POWER_CURVE = {"speed_ms": [3, 8, 13, 25], "power_mw": [0, 1, 2.5, 2.5]}


def true_curve(residual_demand):
    return (residual_demand - 20_000) / 300


def market_case():
    random, size = np.random.default_rng(0), len(HOURS)
    hour, fleet = HOURS.tz_convert("UTC").hour.to_numpy(), random.random(size)
    sun = np.maximum(np.cos(2 * np.pi * (hour - 11) / 24), 0) * random.uniform(0.3, 1, size)
    data = {"demand": 52_000 + 6000 * random.standard_normal(size), "wind": 30_000 * fleet**2, "solar": 25_000 * sun}
    noise = signal.lfilter([1], [1, -0.7], 4 * random.standard_t(6, size))
    data["price"] = true_curve(data["demand"] - data["wind"] - data["solar"]) + noise

    def wind_site(family, parameter):
        rank = pv.Bicop(family=family, parameters=np.array([[parameter]])).hinv2(np.c_[random.random(size), fleet])
        return np.clip(2.52 * rank**2 - 0.005, 0, 2.5)

    sites = {
        "near": wind_site(pv.BicopFamily.gumbel, 2.5),
        "contrary": wind_site(pv.BicopFamily.frank, -6.0),
        "park": 10 * sun * random.uniform(0.7, 1, size),
    }
    return {
        "study": "market-value",
        "data": {name: pd.Series(series, HOURS) for name, series in data.items()},
        "sites": {name: {"output": pd.Series(output, HOURS)} for name, output in sites.items()},
        "model": {"residual": {"order": [1, 0], "seasonal_order": [0, 0]}},
        "valuation": {"paths": 256, "seed": 1, "penetration": [0.0, 1.0, 2.0]},
    }
