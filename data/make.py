"""Write the samples in this folder. All are generated, from a fixed seed."""

from pathlib import Path

import h5py
import numpy as np

HERE = Path(__file__).parent
random = np.random.default_rng(0)


def write_lines(name, rows):
    (HERE / name).write_text("".join(" ".join(map(str, row)) + "\n" for row in rows))


def sample():
    """10,000 normal values in /d, and weights for them in /w."""
    with h5py.File(HERE / "sample.h5", "w") as file:
        file["d"] = random.standard_normal(10_000)
        file["w"] = random.uniform(0.5, 2, 10_000).astype(np.float32)


def portfolio(n=20):
    """Assets that share three factors, in OR-Library's format."""
    loadings = np.c_[random.uniform(0.4, 1.2, n), 0.4 * random.standard_normal((n, 2))]
    covariance = 1e-3 * (loadings @ loadings.T + np.diag(random.uniform(0.2, 1.5, n)))
    spread = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(spread, spread)
    assets = [(f"{0.1 * s * random.random():.6f}", f"{s:.6f}") for s in spread]
    pairs = [(i + 1, j + 1, f"{correlation[i, j]:.6f}") for i in range(n) for j in range(i, n)]
    write_lines("portfolio.txt", [(n,), *assets, *pairs])


def code(size=17):
    """An array LDPC code of 3 x 6 shifted identities, less two bits so that its checks differ in length."""
    shifted = [[np.roll(np.eye(size, dtype=int), i * j, axis=1) for j in range(6)] for i in range(3)]
    checks = np.block(shifted)[:, :-2]
    columns, rows = ([np.flatnonzero(line) + 1 for line in lines] for lines in (checks.T, checks))
    lengths = [list(map(len, lines)) for lines in (columns, rows)]
    write_lines("code.alist", [checks.shape[::-1], map(max, lengths), *lengths, *columns, *rows])


def regression(width=40):
    """LIBSVM rows whose label is 3 plus a sum over five of the features, plus noise."""
    x = np.zeros(width)
    x[[2, 7, 11, 23, 39]] = 2, -1.5, 1, 0.5, -1
    for name, height in (("train.libsvm", 200), ("test.libsvm", 50)):
        rows = (random.standard_normal((height, width)) * (random.random((height, width)) < 0.25)).round(2)
        labels = (3 + rows @ x + 0.1 * random.standard_normal(height)).round(3)
        pairs = ([f"{j + 1}:{row[j]}" for j in np.flatnonzero(row)] for row in rows)
        write_lines(name, [(label, *row) for label, row in zip(labels, pairs, strict=True)])


def scene(height=40, width=48, bands=24):
    """A river between soil and grass, with one roof and one cloud, and with dimensions as netCDF has them."""
    y, x = np.mgrid[:height, :width]
    light = np.linspace(400, 1000, bands)
    spectra = np.array([30 / light, light / 2500, 0.06 + 0.45 / (1 + np.exp((715 - light) / 20))]).T
    bank = y - 20 - 8 * np.sin(x / 8)
    shares = np.exp([3 - bank**2 / 6, -bank / 7 + np.sin(x / 5), bank / 7 + np.cos(y / 4)])
    cube = np.einsum("kyx,bk->yxb", shares / shares.sum(axis=0), spectra) + random.normal(
        0, 0.004, (*y.shape, bands)
    )
    cube[5:9, 8:13] = 0.5 - light / 4000 + random.normal(0, 0.004, (4, 5, bands))
    packed = (
        np.where(((x - 36) ** 2 + (y - 31) ** 2 < 21)[..., None], -999, cube / 1e-3).round().astype(np.int16)
    )
    scales = {"y": 30.0 * y[:, 0], "x": 30.0 * x[0], "band": light, "material": ["water", "soil", "grass"]}
    with h5py.File(HERE / "scene.nc", "w") as file:
        for name, values in scales.items():
            file.create_dataset(name, data=values).make_scale(name)
        file["endmembers"] = spectra
        file.create_dataset("reflectance", data=packed, compression="gzip", shuffle=True)
        file["reflectance"].attrs.update({"scale_factor": 1e-3, "_FillValue": np.int16(-999)})
        for name, dimensions in (("reflectance", ("y", "x", "band")), ("endmembers", ("band", "material"))):
            for axis, dimension in zip(file[name].dims, dimensions, strict=True):
                axis.attach_scale(file[dimension])


if __name__ == "__main__":
    sample()
    portfolio()
    code()
    regression()
    scene()
