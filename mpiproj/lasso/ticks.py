"""Logarithmic axes that can be read."""

import math
from typing import Any

from mpiproj.errors import require


def label_log_axis(axis: Any) -> None:
    """Plain numbers, at 1, 2 and 5 of each decade where there are few. Call it once the data is drawn."""
    ticker, (low, high) = require("matplotlib.ticker", "a plot"), axis.get_view_interval()
    decades = math.log10(high / low)
    axis.set_major_locator(
        ticker.LogLocator(subs=(1,) if decades > 3.5 else (1, 2, 5) if decades > 0.8 else range(1, 10))
    )
    axis.set_major_formatter(
        lambda value, _: (
            f"{value:g}" if 1e-3 <= value < 1e4 else f"{value:.0e}".replace("e+0", "e").replace("e-0", "e-")
        )
    )
    axis.set_minor_formatter(ticker.NullFormatter())
