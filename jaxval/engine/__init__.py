"""Simulation, least-squares Monte Carlo, Greeks, chunks and devices. It knows no asset."""
