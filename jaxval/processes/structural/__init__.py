"""Hourly prices from resampled real days, a supply curve and the cost of fuel."""
