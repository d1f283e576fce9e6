"""Fits of the hourly price curve and its residual."""
