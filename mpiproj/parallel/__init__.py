"""Ranks and threads, their progress and their memory. The only package that imports mpi4py."""
