"""Predictions on a grid, as an xarray Dataset."""
