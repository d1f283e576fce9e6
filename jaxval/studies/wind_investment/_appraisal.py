"""Follow the policies on fresh paths, and turn what they earn into the study's figures."""

import numpy as np

from jaxval._estimate import Estimate, linearised, sample_mean
from jaxval.engine._expectation import Expectation, expectation
from jaxval.engine._sampling import Sampling
from jaxval.studies.wind_investment._model import Parameters
from jaxval.studies.wind_investment._policies import CPU_CHUNK, Policies
from jaxval.studies.wind_investment._project import Grid, measure_options
from jaxval.studies.wind_investment._result import Appraisal, Option

_PATHS_A_REGRESSOR = 20


def follow_policies(grid: Grid, sampling: Sampling) -> Expectation:
    # A longer chunk is quicker per path, but in a small run more of the last one is wasted.
    chunk = CPU_CHUNK * (2 if sampling.paths > 32 * CPU_CHUNK else 1)
    return expectation(measure_options, grid, sampling, keep=("value", "year", "revenue", "place"), cpu_chunk=chunk)


def appraise(policies: Policies, followed: Expectation, row: int, antithetic: bool) -> Appraisal:
    """The figures of the conversion in this `row` of the grid."""
    project, costs = policies.grid.project, np.asarray(policies.grid.lcoe)[row]
    output = float(project.discounted_output(np))
    figures = {name: estimate[row] for name, estimate in followed.estimates.items() if name != "place"}
    revenue, years, payoffs = figures["revenue"], followed.samples["year"][row], followed.samples["value"][row]

    def option(column: int) -> Option:
        cost, value = float(costs[column]) * output, figures["value"][column]
        npv, invest_now = revenue - cost, bool((years[column] == 0).all())
        return Option(
            lcoe=float(costs[column]),
            cost=cost,
            npv=npv,
            value=npv if invest_now else value,
            waiting_value=figures["gain"][column] if npv.mean > 0 or invest_now else value,
            invest_now=invest_now,
            probability_invested=sample_mean(years[column] <= np.arange(project.decision_years)[:, None], antithetic),
            payoff_by_year=_payoff_by_year(payoffs[column], years[column], project.decision_years, antithetic),
        )

    waiting_lcoe = None
    if policies.has_threshold:
        # One Newton step, on fresh paths, from the cost at which the policy is indifferent. Waiting defers the cost.
        deferred = np.where(years[-1] < project.decision_years, np.exp(-project.farm.rate * years[-1]), 0)
        slope, gain = output * (1 - deferred.mean()), figures["gain"][-1]
        has_root = costs[-1] > 0 and slope > 0
        waiting_lcoe = (
            linearised(max(costs[-1] - gain.mean / slope, 0), [(-1 / slope, gain)]) if has_root else Estimate(costs[-1])
        )
    return Appraisal(
        daily_output_mwh=figures["daily_output"],
        revenue=revenue,
        revenue_by_year=figures["revenues"],
        break_even_lcoe=revenue.scaled(1 / output),
        waiting_lcoe=waiting_lcoe,
        options=[option(column) for column in range(len(costs) - policies.has_threshold)],
    )


def parameter_risks(followed: Expectation, deviations: Parameters) -> np.ndarray | None:
    """For each cost of the first conversion, the standard deviation of the value between posterior draws.

    It is the spread that a regression of the paths' payoffs on their draws explains, less what chance would explain.
    """
    if not deviations:
        return None
    place, payoffs = followed.samples["place"], followed.samples["value"][0].T
    chosen = [
        draws[..., np.minimum(place * draws.shape[-1], draws.shape[-1] - 1).astype(int)]
        for draws in deviations.values()
    ]
    regressors = np.vstack(chosen).T
    regressors, payoffs = regressors - regressors.mean(axis=0), payoffs - payoffs.mean(axis=0)
    if len(place) < _PATHS_A_REGRESSOR * regressors.shape[1]:
        return None
    axes, sizes, _ = np.linalg.svd(regressors / np.maximum(regressors.std(axis=0), 1e-300), full_matrices=False)
    axes = axes[:, sizes > 1e-3 * sizes[0]]
    explained = ((axes.T @ payoffs) ** 2).sum(axis=0)
    by_chance = axes.shape[1] * ((payoffs**2).sum(axis=0) - explained) / (len(place) - 1 - axes.shape[1])
    return np.sqrt(np.maximum(explained - by_chance, 0) / len(place))


def _payoff_by_year(payoffs: np.ndarray, years: np.ndarray, chances: int, antithetic: bool) -> dict[int, Estimate]:
    by_year = {}
    for year in range(chances):
        built = years == year
        if built.sum() >= 2:
            mean = payoffs[built].mean()
            by_year[year] = Estimate(mean, sample_mean(built * (payoffs - mean), antithetic).stderr / built.mean())
    return by_year
