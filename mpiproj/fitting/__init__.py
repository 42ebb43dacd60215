"""Fitting models: least squares on a set, and the Lasso, whose public face is `mpiproj.lasso`."""
