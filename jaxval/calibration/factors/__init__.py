"""The three-factor seasonal model: its fit to history, and its calibration to options."""
