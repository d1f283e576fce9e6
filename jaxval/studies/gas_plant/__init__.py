"""A gas plant on cointegrated power, gas and carbon prices, or on known ones."""
