"""Rough and Lévy models of a wind farm's utilization: forecasts, futures and options."""
