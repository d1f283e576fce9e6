"""Shock laws, copulas and their special functions: density and sampling."""
