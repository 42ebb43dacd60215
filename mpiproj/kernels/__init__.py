"""Compiled loops over arrays. The only package that imports numba; it knows no MPI, files or sets."""
