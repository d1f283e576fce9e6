"""Dynamics: Equinox modules with a pure `init` and `step`, whose parameters are their leaves."""
