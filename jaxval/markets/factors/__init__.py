"""The three-factor seasonal model as a market."""
