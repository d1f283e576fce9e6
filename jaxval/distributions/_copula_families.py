"""The copula families by name."""

from typing import Literal

from jaxtyping import ArrayLike

from jaxval._errors import InputError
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


def copula(family: Family, parameter: ArrayLike, degrees_of_freedom: ArrayLike | None = None) -> Copula:
    """A copula of the named family. Only "student-t" takes `degrees_of_freedom`, from 1 up."""
    if family not in FAMILIES:
        raise InputError(f"{family!r} is not a copula family. {suggest(str(family), list(FAMILIES))}")
    if family != "student-t":
        return FAMILIES[family](parameter)
    if degrees_of_freedom is None:
        raise InputError("The student-t copula needs degrees_of_freedom. Give a number from 1 up.")
    return StudentCopula.of(parameter, degrees_of_freedom)
