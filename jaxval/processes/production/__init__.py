"""Daily production of wind and solar farms."""
