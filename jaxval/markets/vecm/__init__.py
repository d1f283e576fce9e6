"""The daily market of the gas-plant thesis: cointegrated power, gas and carbon."""
