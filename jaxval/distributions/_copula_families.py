"""The copula families by name."""

from typing import Literal

import numpy as np
from jaxtyping import ArrayLike

from jaxval._errors import InputError
from jaxval._parameters import Numbers, is_known
from jaxval._schema import suggest
from jaxval.distributions._archimedean_copulas import ClaytonCopula, FrankCopula, GumbelCopula
from jaxval.distributions._copula import Copula
from jaxval.distributions._elliptical_copulas import GaussianCopula, StudentCopula

Family = Literal["gaussian", "student-t", "frank", "clayton", "gumbel"]

FAMILIES: dict[Family, type[Copula]] = {
    "gaussian": GaussianCopula,
    "student-t": StudentCopula,
    "frank": FrankCopula,
    "clayton": ClaytonCopula,
    "gumbel": GumbelCopula,
}
_DEGREES_OF_FREEDOM = (1.0, 1000.0)


def copula(family: Family, parameter: ArrayLike, degrees_of_freedom: ArrayLike | None = None) -> Copula:
    """A copula of two uniform numbers.

    Args:
        family: "gaussian", "student-t", "clayton", "gumbel" or "frank".
        parameter: A correlation for the first two, and theta for the others.
        degrees_of_freedom: For "student-t" alone, from 1 to 1000.

    Returns:
        An object with `density`, `log_density`, `conditional`, `inverse_conditional`, `draw` and `tail_dependence`.

    Example:
        >>> round(float(jaxval.copula("clayton", 1.0).tail_dependence()[0]), 3)
        0.5
    """
    check_copula(family, parameter, degrees_of_freedom)
    if parameter is None:
        raise InputError("A copula needs its parameter. Give a number, or estimate it with fit_copula.")
    if family != "student-t":
        return FAMILIES[family](parameter)
    if degrees_of_freedom is None:
        raise InputError("The student-t copula needs degrees_of_freedom. Give a number from 1 up.")
    return StudentCopula.of(parameter, degrees_of_freedom)


def check_copula(family: Family, parameter: ArrayLike | None, degrees_of_freedom: ArrayLike | None) -> None:
    """Raise unless the family exists and has these values. None, or a value that is being traced, passes."""
    if family not in FAMILIES:
        raise InputError(f"{family!r} is not a copula family. {suggest(str(family), list(FAMILIES))}")
    if family != "student-t" and degrees_of_freedom is not None:
        raise InputError(f"A {family} copula has no degrees_of_freedom. Leave them out.")
    _require_between(f"The parameter of a {family} copula", parameter, *FAMILIES[family].bounds)
    _require_between("degrees_of_freedom", degrees_of_freedom, *_DEGREES_OF_FREEDOM)


def _require_between(name: str, given: Numbers, low: float, high: float) -> None:
    if given is None or not is_known(given):
        return
    if np.ndim(given) or np.asarray(given).dtype.kind not in "iuf" or not low <= given <= high:
        raise InputError(f"{name} must be one number from {low:g} to {high:g}, but is {given!r:.80}.")
