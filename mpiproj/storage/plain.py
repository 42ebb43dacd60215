"""A dataset saved and loaded whole, as anyone would with h5py. The benchmarks compare with this."""

import os

import h5py
from numpy.typing import NDArray


def save_dataset(path: str, array: NDArray, chunks: tuple[int, ...] | None = None, sync: bool = True) -> None:
    with h5py.File(path, "w") as file:
        file.create_dataset("d", data=array, chunks=chunks)
    if sync:
        with open(path, "rb") as raw:
            os.fsync(raw.fileno())


def load_dataset(path: str) -> NDArray:
    with h5py.File(path, "r") as file:
        return file["d"][...]
