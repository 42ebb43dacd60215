"""The command line. The only package that prints."""

from mpiproj.cli.run import main

__all__ = ["main"]
