"""Fits of a wind farm's wind, output and price."""
