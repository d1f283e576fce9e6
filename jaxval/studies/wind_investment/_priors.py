"""The `[priors]` table. The defaults are the paper's."""

from collections.abc import Mapping

from pydantic import model_validator

from jaxval._schema import Positive, Section
from jaxval._types import Unchecked


class NormalPrior(Section):
    """A normal prior."""

    mean: float
    """Its mean, in the parameter's unit."""
    sd: Positive
    """Its standard deviation, in the parameter's unit."""


class VolatilityPrior(Section):
    """An inverse gamma prior on a variance, with shape weight / 2 and scale weight x scale^2 / 2."""

    scale: Positive
    """The standard deviation that it favours, in the parameter's unit."""
    weight: Positive | None = None
    """How many observations it is worth. By default 1,460 for each day with a price, which fixes the parameter."""


_FLAT = NormalPrior(mean=0, sd=1000)
_UNIT = NormalPrior(mean=0, sd=1)
_LOOSE = VolatilityPrior(scale=(1 / 3) ** 0.5, weight=3)
_WEIGHT_A_PRICE = 4 * 365


class PriorsSection(Section):
    """Priors of the fitted parameters. A key that is left out of one keeps its default."""

    wind_level: NormalPrior = _FLAT
    """Of `model.wind.level`, in m/s."""
    wind_seasonality: NormalPrior = _FLAT
    """Of each number in `model.wind.seasonality`."""
    wind_persistence: NormalPrior = _FLAT
    """Of `model.wind.persistence`, cut off outside 0 to 1."""
    wind_volatility: VolatilityPrior = VolatilityPrior(scale=1, weight=0.001)
    """Of `model.wind.volatility`."""
    spline_intercept: NormalPrior = _UNIT
    """Of the mean of `model.spline.ordinates`."""
    end_slope: VolatilityPrior = _LOOSE
    """Of the standard deviation of the spline's slope between the outer knots at each end, per m/s."""
    slope_change: VolatilityPrior = _LOOSE
    """Of the standard deviation of the change in the spline's slope at an inner knot, per m/s."""
    polynomial_coefficients: NormalPrior = _UNIT
    """Of each number in `model.polynomial.coefficients`."""
    output_noise: VolatilityPrior = _LOOSE
    """Of `model.spline.noise` and `model.polynomial.noise`."""
    price_weekday: NormalPrior = _UNIT
    """Of each weekday's effect on the log price, against Sunday's."""
    price_seasonality: NormalPrior = _UNIT
    """Of each number in `model.price.seasonality`."""
    price_persistence: NormalPrior = _UNIT
    """Of `model.price.persistence`, cut off outside 0 to 1."""
    short_volatility: VolatilityPrior = VolatilityPrior(scale=(0.2 / 8) ** 0.5, weight=8)
    """Of `model.price.short_volatility`, per day."""
    drift: NormalPrior = NormalPrior(mean=0.025, sd=0.0002)
    """Of `model.price.drift`, per year. A few years of prices say almost nothing about it."""
    long_volatility: VolatilityPrior = VolatilityPrior(scale=0.005**0.5)
    """Of `model.price.long_volatility`, per year."""

    @model_validator(mode="before")
    @classmethod
    def _keep_defaults(cls, table: Unchecked) -> Unchecked:
        if not isinstance(table, Mapping):
            return table
        return {
            name: dict(cls.model_fields[name].default) | dict(prior)
            if name in cls.model_fields and isinstance(prior, Mapping)
            else prior
            for name, prior in table.items()
        }

    def pairs(self, price_days: int) -> dict[str, tuple[float, float]]:
        """Each prior's mean and standard deviation, or its scale and weight."""
        return {
            name: (float(prior.mean), float(prior.sd))
            if isinstance(prior, NormalPrior)
            else (float(prior.scale), float(prior.weight or _WEIGHT_A_PRICE * max(price_days, 1)))
            for name, prior in self
        }
