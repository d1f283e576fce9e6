"""How far Greeks depend on which policy was fitted.

A fitted policy loses value only to second order in its error, but moves a Greek to first order. So rival policies are
fitted on other paths, and with other weights, which changes the fit where the basis is too poor for the problem.
"""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from jaxval._estimate import Estimate
from jaxval.engine._induction import Policy
from jaxval.engine._sampling import Sampling

# One rival stresses ordinary paths and the other extreme ones (see `induct`).
TILTS = (0.7, -0.7)
# Policies are compared on the same paths, where they mostly agree, so few are enough.
_SHARE_OF_PATHS, _FEWEST_PATHS = 16, 16_384


def rival_sampling(sampling: Sampling, rival: int) -> Sampling:
    """Its training paths are not the valuation's own."""
    return dataclasses.replace(sampling, seed=(sampling.seed + 0x9E3779B9 * (rival + 1)) % 2**32)


def policy_errors(
    greeks_under: Callable[[Policy, Sampling], Mapping[str, Estimate]],
    policy: Policy,
    refit: Callable[[Sampling, float], Policy],
    sampling: Sampling,
) -> dict[str, np.ndarray]:
    """The typical error that `policy` leaves in each Greek. `refit` takes a sampling and a tilt."""
    paths = min(sampling.paths, max(sampling.paths // _SHARE_OF_PATHS // 2 * 2, _FEWEST_PATHS))
    few = dataclasses.replace(sampling, paths=paths)
    rivals = [greeks_under(refit(rival_sampling(sampling, rival), tilt), few) for rival, tilt in enumerate(TILTS)]
    own = greeks_under(policy, few)
    return {name: error_behind([rival[name] - greek for rival in rivals]) for name, greek in own.items()}


def error_behind(shifts: list[Estimate]) -> np.ndarray:
    """From differences in a Greek on the same paths. Each holds the errors of two policies, and that of the paths."""
    return np.sqrt(np.maximum(np.mean([shift.mean**2 - shift.stderr**2 for shift in shifts], axis=0), 0) / 2)


def with_policy_error(greek: Estimate, error: np.ndarray) -> Estimate:
    return Estimate(greek.mean, np.hypot(greek.stderr, error)) if np.any(error) else greek
