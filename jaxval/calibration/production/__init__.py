"""Fits of daily production."""
