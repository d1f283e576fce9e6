"""The `wind-investment` study: what a wind farm is worth, whether to wait, and what the shortcuts get wrong."""

import dataclasses

import equinox as eqx
import pandas as pd

from jaxval._errors import warn
from jaxval._estimate import Estimate
from jaxval.engine._expectation import Expectation
from jaxval.studies.wind_investment._appraisal import appraise, follow_policies, parameter_risks
from jaxval.studies.wind_investment._case import WindInvestmentCase
from jaxval.studies.wind_investment._evidence import describe, hold_out, transformed, unit_root
from jaxval.studies.wind_investment._fit import Fitted, fit, normal_deviations
from jaxval.studies.wind_investment._history import History, load_history
from jaxval.studies.wind_investment._policies import fit_policies
from jaxval.studies.wind_investment._presentation import present
from jaxval.studies.wind_investment._project import Grid, Project
from jaxval.studies.wind_investment._result import Diagnostics, Observed, Option, SimulatedFigures, WindInvestmentResult
from jaxval.studies.wind_investment._sensitivities import dual_gaps, first_row, greeks
from jaxval.valuation._distribution import Distribution

CASE = WindInvestmentCase

_OUTPUT_TOLERANCE = 0.05


def run(case: WindInvestmentCase) -> WindInvestmentResult:
    history = load_history(case)
    fitted = fit(case, history)
    diagnostics = _diagnostics(case, history, fitted)

    valuation, sampling = case.valuation, case.valuation.sampling
    project = Project.of(case, fitted.model, fitted.conversions)
    policies = fit_policies(project, valuation.lcoe, sampling, valuation.fit_paths)
    followed = follow_policies(policies.grid, sampling)
    appraisals = {
        name: appraise(policies, followed, row, sampling.antithetic) for row, name in enumerate(fitted.conversions)
    }
    chosen = appraisals[case.model.conversion]
    alone = first_row(policies.grid, Project.of(case, fitted.model, fitted.conversions[:1]), len(valuation.lcoe))
    options = _with_risks(chosen.options, case, fitted, alone, followed)

    observed, revenues = _observed(history), followed.samples["revenue"][0]
    if observed.daily_output_mwh:
        _compare_output(chosen.daily_output_mwh, observed.daily_output_mwh, case.model.conversion)
    return WindInvestmentResult(
        model=fitted.model,
        value=options[0].value,
        parameter_risk=options[0].parameter_risk,
        greeks=options[0].greeks,
        revenue=chosen.revenue,
        break_even_lcoe=chosen.break_even_lcoe,
        waiting_lcoe=chosen.waiting_lcoe,
        options=options,
        conversions=appraisals,
        observed=observed,
        simulated=SimulatedFigures(
            daily_output_mwh=chosen.daily_output_mwh,
            revenue_distribution=Distribution.of(revenues, sampling.antithetic),
        ),
        diagnostics=diagnostics,
        presentation=present(case, history, fitted, appraisals, options, diagnostics, revenues),
    )


def _with_risks(
    options: list[Option], case: WindInvestmentCase, fitted: Fitted, grid: Grid, followed: Expectation
) -> list[Option]:
    """The chosen conversion's options with their parameter risk, and with Greeks and bounds if asked for."""
    sampling, deviations = case.valuation.sampling, fitted.model.draws
    slopes = greeks(grid, sampling) if case.valuation.greeks else None
    gaps = dual_gaps(grid, sampling) if case.valuation.bounds else None
    if case.valuation.greeks and fitted.mode and not fitted.posterior:
        # A point estimate has no draws, so these paths take theirs from the normal law around it.
        deviations = deviations | normal_deviations(case, fitted)
        uncertain = eqx.tree_at(lambda grid: grid.project.farm.turbine.deviations, grid, deviations)
        followed = follow_policies(uncertain, sampling)
    used = ("wind.", "price.", f"{case.model.conversion}.")
    risks = parameter_risks(followed, {key: draws for key, draws in deviations.items() if key.startswith(used)})

    def completed(column: int, option: Option) -> Option:
        bound = None
        if gaps is not None:
            bound = option.value + gaps[column]
        return dataclasses.replace(
            option,
            upper_bound=bound,
            parameter_risk=None if risks is None else float(risks[column]),
            greeks=None if slopes is None else {name: slope[column] for name, slope in slopes.items()},
        )

    return [completed(column, option) for column, option in enumerate(options)]


def _diagnostics(case: WindInvestmentCase, history: History, fitted: Fitted) -> Diagnostics:
    series, posterior = transformed(history, fitted.model.parameters), fitted.posterior
    return Diagnostics(
        max_rhat=posterior.max_rhat if posterior else None,
        min_ess=posterior.min_effective_draws if posterior else None,
        divergences=posterior.divergences if posterior else None,
        statistics={name: describe(values) for name, values in series.items()},
        unit_root=unit_root(series["log_price"]) if "log_price" in series else None,
        holdout=hold_out(case, history, fitted),
    )


def _observed(history: History) -> Observed:
    def mean(series: pd.Series | None) -> float | None:
        return None if series is None else float(series.mean())

    def days(series: pd.Series | None) -> int:
        return 0 if series is None else len(series)

    return Observed(
        wind_speed_ms=mean(history.wind),
        daily_output_mwh=mean(history.output),
        price=mean(history.price),
        wind_days=days(history.wind),
        output_days=days(history.output),
        price_days=days(history.price),
        outage_hours=history.outage_hours,
        outage_days=history.outage_days,
    )


def _compare_output(simulated: Estimate, observed: float, conversion: str) -> None:
    if abs(simulated.mean - observed) > _OUTPUT_TOLERANCE * observed + 3 * simulated.stderr:
        warn(
            f'Under the conversion "{conversion}" a turbine makes {simulated.mean:.3g} MWh a day, '
            f"{simulated.mean / observed - 1:+.0%} on the {observed:.3g} observed, and revenue moves with it. "
            "Unless that is meant, try another model.conversion, or leave long outages out of the data."
        )
