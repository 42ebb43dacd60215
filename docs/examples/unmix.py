"""Draw the abundance maps that `mpiproj least-squares` found.  Usage: unmix.py RESULT PLOT"""

import sys

import xarray
from matplotlib.figure import Figure


def main(path, plot):
    abundances = xarray.load_dataset(path, engine="netcdf4").v
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    for axes, material in zip(figure.subplots(1, 3, sharey=True), abundances.material.values, strict=True):
        image = abundances.sel(material=material).plot.imshow(ax=axes, vmin=0, vmax=1, add_colorbar=False)
        axes.set(title=material, aspect="equal")
        axes.label_outer()
        print(f"{material}: {float(abundances.sel(material=material).mean()):.1%} of the scene")
    figure.colorbar(image, ax=figure.axes, label="share of the pixel")
    figure.savefig(plot, dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:])
