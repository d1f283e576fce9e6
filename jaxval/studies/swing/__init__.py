"""The swing study: what the right to vary a daily volume is worth."""
