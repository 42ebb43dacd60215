"""The module names under which version 0.2 pickled the fits' public functions, so that those pickles still load."""

import sys

from mpiproj import lasso
from mpiproj.mixtures import least_squares, least_squares_file

# Python imports this module as the parent of each name, and then finds the name among the loaded modules.
sys.modules["mpiproj.fitting.lasso"] = lasso
sys.modules["mpiproj.fitting.plot"] = lasso
sys.modules["mpiproj.fitting.least_squares"] = least_squares
sys.modules["mpiproj.fitting.least_squares_file"] = least_squares_file
