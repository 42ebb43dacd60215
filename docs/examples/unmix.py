"""Draw the abundances that `mpiproj least-squares` found, and the error of each fit.  Usage: unmix.py RESULT PLOT"""

import sys

import xarray
from matplotlib.figure import Figure


def main(path, plot):
    result = xarray.load_dataset(path, engine="netcdf4")
    figure = Figure(figsize=(11.5, 2.9), layout="constrained")
    *panels, error_panel = figure.subplots(1, result.material.size + 1, sharey=True)
    for panel, material in zip(panels, result.material.values, strict=True):
        abundance = result.v.sel(material=material)
        image = abundance.plot.imshow(ax=panel, vmin=0, vmax=1, add_colorbar=False)
        panel.set_title(material)
        print(f"{material}: {float(abundance.mean()):.1%} of the scene")
    figure.colorbar(image, ax=panels, label="share of the pixel", shrink=0.75)

    image = result.rmse.plot.imshow(ax=error_panel, vmin=0, cmap="magma", add_colorbar=False)
    error_panel.set_title("error of the fit")
    figure.colorbar(image, ax=error_panel, label="rmse", shrink=0.75)
    print(
        f"error: {float(result.rmse.median()):.3f} in the median, and {float(result.rmse.max()):.3f} at most"
    )

    for panel in (*panels, error_panel):
        panel.set_aspect("equal")
        panel.label_outer()
    figure.savefig(plot, dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:])
