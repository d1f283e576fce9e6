"""Histories with known parameters, simulated in plain NumPy so that they owe nothing to the code under test."""

import numpy as np
import pandas as pd

DAYS = 2500
PRICES = ["power", "gas", "carbon"]
CORRELATION = np.array([[1.0, 0.4, -0.1], [0.4, 1.0, 0.2], [-0.1, 0.2, 1.0]])
GARCH = {"omega": [2e-4, 5e-5, 1e-5], "alpha": [0.2, 0.12, 0.05], "beta": [0.6, 0.83, 0.93], "correlation": CORRELATION}
VOLATILITY = {
    "ccc": GARCH,
    "dcc": GARCH | {"correlation_alpha": 0.08, "correlation_beta": 0.88},
    "dcc-tse-tsui": GARCH | {"correlation_alpha": 0.15, "correlation_beta": 0.8},
    "scalar-bekk": {"constant": 5e-5 * CORRELATION, "a": 0.3, "b": 0.93},
    "diagonal-bekk": {"constant": 5e-5 * CORRELATION, "a": [0.5, 0.3, 0.2], "b": [0.8, 0.93, 0.97]},
}
MEAN = {
    "alpha": [-0.2, 0.04, 0.0],
    "beta": [1.0, -0.8, -0.3],
    "equilibrium": 0.85,
    "short_run": [[[-0.2, 0.1, 0], [0, -0.1, 0.25], [0, 0, 0.1]], [[-0.15, 0, 0], [0, -0.15, 0], [0, 0, 0]]],
}
WEEK = np.array([[0.08, 0.01, 0, 0, -0.01, -0.05, -0.03], [0.02, 0, 0, 0, 0, -0.02, 0], [0] * 7])
# A sine and a cosine of one year.
SEASON = np.array([[0.2, 0.45], [0.3, 0.5], [0, 0]])


def unit_diagonal(matrix):
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def garch_residuals(kind, shocks):
    """The residuals, and each day's covariance."""
    p = {name: np.array(value) for name, value in VOLATILITY[kind].items()}
    variances, q, covariance = np.full(3, 1e-3), CORRELATION, 1e-3 * CORRELATION
    residuals, covariances, standardised = [], [], []
    for shock in shocks:
        u = np.linalg.cholesky(covariance) @ shock
        residuals.append(u)
        covariances.append(covariance)
        if kind.endswith("bekk"):
            a, b = np.eye(3) * p["a"], np.eye(3) * p["b"]
            covariance = p["constant"] + a @ np.outer(u, u) @ a + b @ covariance @ b
            continue
        standardised.append(u / np.sqrt(variances))
        if kind != "ccc":
            window = np.array(standardised[-1 if kind == "dcc" else -5 :])
            news = window.T @ window if kind == "dcc" else unit_diagonal(window.T @ window)
            a, b = p["correlation_alpha"], p["correlation_beta"]
            q = (1 - a - b) * CORRELATION + a * news + b * q
        variances = p["omega"] + p["alpha"] * u**2 + p["beta"] * variances
        covariance = unit_diagonal(q) * np.sqrt(np.outer(variances, variances))
    return np.array(residuals), np.array(covariances)


def draw_shocks(kind, law, count, seed=0):
    rng = np.random.default_rng(seed)
    normals = rng.standard_normal((count, 3))
    if kind == "gaussian":
        return normals
    if kind == "mnig":
        mean = law.delta / np.sqrt(law.chi**2 - law.gamma @ law.dispersion @ law.gamma)
        mixing, skew = rng.wald(mean, law.delta**2, (count, 1)), law.dispersion @ law.gamma
    else:
        nu = law.degrees_of_freedom
        mixing = nu / rng.chisquare(nu, (count, 1))
        if kind == "student-t":
            return normals * np.sqrt(mixing * (nu - 2) / nu)
        skew = law.gamma
    return law.mu + mixing * skew + np.sqrt(mixing) * normals @ np.linalg.cholesky(law.dispersion).T


def history(residuals, alpha=MEAN["alpha"], beta=MEAN["beta"], equilibrium=MEAN["equilibrium"], week=None, season=None):
    """`week` maps a date to the weekday effects in force."""
    days = pd.date_range("2012-01-01", periods=len(residuals))
    alpha, beta, short_run = np.reshape(alpha, (-1, 3)), np.reshape(beta, (-1, 3)), np.array(MEAN["short_run"])
    level, changes, logs = np.log([56.0, 19.5, 13.0]), [np.zeros(3)] * 2, []
    for day, residual in zip(days, residuals, strict=True):
        change = alpha.T @ (beta @ level - equilibrium) + short_run[0] @ changes[0] + short_run[1] @ changes[1]
        change += residual + (week(day)[:, day.weekday()] if week else 0)
        level, changes = level + change, [change, changes[0]]
        logs.append(level)
    phase = 2 * np.pi * (days - pd.Timestamp("1970-01-01")).days.to_numpy() / 365.25
    seasons = 0 if season is None else np.column_stack([np.sin(phase), np.cos(phase)]) @ season.T
    return pd.DataFrame(np.exp(np.array(logs) + seasons), days, PRICES)


def assert_recovered(found, truth, stderr):
    """Every parameter within four standard errors, which must themselves be small enough to mean something."""
    for name, value in truth.items():
        assert np.all(np.abs(found[name] - np.array(value)) <= 4 * stderr[name] + 1e-12), name
        assert np.max(stderr[name]) < 0.5 * np.max(np.abs(value)), name


def table(volatility="ccc", shocks=None, **more):
    """A complete `[model]` table."""
    state = {"covariance": 1e-3 * CORRELATION} if volatility.endswith("bekk") else {"variance": [1e-3] * 3}
    return MEAN | {
        "spot": {"power": 56.0, "gas": 19.5, "carbon": 13.0},
        "volatility": {"kind": volatility} | VOLATILITY[volatility] | state,
        "shocks": shocks or {"kind": "gaussian"},
        **more,
    }
