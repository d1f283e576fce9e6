"""The structural model from hourly history: holidays, fleets, the curve, and lasting risk."""
