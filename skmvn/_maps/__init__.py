"""Predictions on a grid, as an xarray Dataset.

Throughout, `like` is the Dataset that defines the grid, a *key* is the name of one of its
variables, and axis 0 runs east and axis 1 north.
"""
