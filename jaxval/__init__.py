"""Differentiable Monte Carlo valuation of energy assets."""

from jaxval._version import __version__

__all__ = ["__version__"]
