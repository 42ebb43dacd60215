"""The least that any such command must do: import the libraries, load one cached kernel, and read a file."""

import contextlib
import sys

from mpiproj.arrays.blocks import Block, BlockColumns, split_among_ranks
from mpiproj.kernels.nonzeros import count_nonzeros
from mpiproj.parallel.library import load_mpi
from mpiproj.parallel.ranks import team_for
from mpiproj.storage.source import open_array
from mpiproj.storage.stored import Address


def read_file(path: str, ranks: int) -> None:
    """Read each rank's share."""
    team = team_for(load_mpi().COMM_WORLD if ranks > 1 else None)
    with contextlib.ExitStack() as stack:
        d = open_array(Address(path), stack).column
        block = Block(BlockColumns(d), extent=split_among_ranks(d, [], team))
        count_nonzeros(block.read(0, 0).d)  # on no entries, just to load a kernel
        step = block.step(team)
        for start in range(0, block.length, step):
            block.read(start, min(start + step, block.length))


if __name__ == "__main__":
    read_file(sys.argv[1], int(sys.argv[2]))
