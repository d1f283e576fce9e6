"""Daily wind speed, and the price that a wind farm sells at."""
