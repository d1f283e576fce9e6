"""Files in, clean time series out. Uses pandas and no JAX."""
