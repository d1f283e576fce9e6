"""The structural model as a market."""
