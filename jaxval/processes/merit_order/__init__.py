"""Hourly prices on a curve of residual demand, and the output of sites."""
