"""How far a position's Greeks move under a rival policy (see `engine/_policy_error.py`).

A study fits one rival, and compares it on a few paths with the programs that the valuation has already compiled.
"""

import dataclasses

from jaxval._estimate import Estimate
from jaxval._threads import side_by_side
from jaxval._types import Observations
from jaxval.engine._policy import Policy
from jaxval.engine._policy_error import TILTS, rival_sampling
from jaxval.engine._sampling import Sampling
from jaxval.engine._training import train, training_paths, training_shocks
from jaxval.markets._market import Monitor
from jaxval.markets.forwards._anchoring import Anchoring
from jaxval.processes._process import Process
from jaxval.valuation._accounts import Accounts
from jaxval.valuation._position import Operation, Position
from jaxval.valuation._simulation import Holding, simulate_holdings

_SHARE_OF_PATHS, _FEWEST_PATHS = 32, 256


def rival_paths(position: Position, anchoring: Anchoring) -> Observations | None:
    """What its rival is fitted to. None where a policy hardly matters to the Greeks."""
    return position.view.paths(training_paths(*_drawing(position, anchoring))) if position.has_weighty_policy else None


def rival_policy(position: Position, operation: Operation, paths: Observations | None, anchoring: Anchoring) -> Policy:
    if paths is None:
        return operation.policy
    shocks = None if operation.policy.responses is None else training_shocks(*_drawing(position, anchoring))
    return train(operation.asset, paths, anchoring.sampling, operation.policy.basis, shocks=shocks, tilt=TILTS[0])


def _drawing(position: Position, anchoring: Anchoring) -> tuple[Process, int, int, Sampling]:
    return anchoring.process, anchoring.steps, position.fit_paths, rival_sampling(anchoring.sampling, 0)


def policy_shifts(
    positions: list[Position],
    holdings: list[Holding],
    rivals: list[Policy],
    anchoring: Anchoring,
    accounts: Accounts,
    monitor: Monitor | None,
) -> list[dict[str, Estimate]]:
    """By case key, each position's Greeks under its rival less those under its own policy."""
    sampling = anchoring.sampling
    paths = min(sampling.paths, max(2 ** (sampling.paths // _SHARE_OF_PATHS).bit_length() // 2, _FEWEST_PATHS))
    few = dataclasses.replace(sampling, paths=paths)

    def greeks_of(holdings: list[Holding]) -> list[dict[str, Estimate]]:
        runs = simulate_holdings(anchoring.process, holdings, few, "Trying another policy", accounts, monitor)
        return [run.means.get("greeks", {}) for run in runs]

    changed = [holding._replace(policy=policy) for holding, policy in zip(holdings, rivals, strict=True)]
    own, other = side_by_side(lambda: greeks_of(holdings), lambda: greeks_of(changed))

    def by_key(position: Position, own: dict[str, Estimate], other: dict[str, Estimate]) -> dict[str, Estimate]:
        shifts = {key: other[key] - greek for key, greek in own.items()}
        if not anchoring.curves:
            return position.name_greeks(shifts)
        # With quotes, the model's Greeks are taken on hedged cash, which this comparison lacks.
        deltas = {
            quote.key: shifts[f"forwards.{name}"][row]
            for name, curve in anchoring.curves.items()
            for row, quote in enumerate(curve.quotes)
        }
        return deltas | position.name_greeks({key: shift for key, shift in shifts.items() if position.owns(key)})

    return [by_key(*each) if each[0].has_weighty_policy else {} for each in zip(positions, own, other, strict=True)]
