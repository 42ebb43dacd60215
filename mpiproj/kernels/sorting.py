"""The loops of the named methods that sort: merging sorted runs, and two scans for tau.

The words are those of `classic`. A scan takes ratios in descending order, and the `moment` and `mass` of the greater
ones that other ranks hold. A prefix *passes* if its pivot is under its last ratio. The prefixes pass up to that of
the active entries, whose pivot is tau. A scan returns whether any passes here, and the pivot of the last that does.
"""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels.classic import copy_entry, mass_at
from mpiproj.kernels.compiler import inline, jit


@jit
def merge_pairs(
    keys: NDArray, masses: NDArray | None, edges: NDArray, to_keys: NDArray, to_masses: NDArray | None
) -> None:
    """Merge each two neighbouring ascending runs into one. `edges` holds the runs' starts, and the end."""
    one = np.uint64(1)  # unsigned indices spare numba's test for negative ones
    for run in range(0, edges.size - 1, 2):
        left = np.uint64(edges[run])
        middle = np.uint64(edges[run + 1])
        stop = np.uint64(edges[min(run + 2, edges.size - 1)])  # an odd run at the end has an empty partner
        right = middle
        at = left
        while left < middle and right < stop:
            # Which run comes next cannot be predicted, so the choice is arithmetic and not a branch.
            from_right = np.uint64(keys[right] < keys[left])
            source = left + from_right * (right - left)
            copy_entry(keys, masses, source, to_keys, to_masses, at)  # type: ignore[arg-type]
            left = left + one - from_right
            right += from_right
            at += one
        rest = left if left < middle else right
        for k in range(stop - at):
            copy_entry(keys, masses, rest + np.uint64(k), to_keys, to_masses, at + np.uint64(k))  # type: ignore[arg-type]


@jit
def full_scan(
    ratios: NDArray, masses: NDArray | None, moment: float, mass: float, radius: float
) -> tuple[bool, float]:
    """Form every prefix sum, and test each."""
    passed = False
    tau = 0.0
    for i in range(ratios.size):
        moment += mass_at(masses, i) * ratios[i]
        mass += mass_at(masses, i)
        if moment - radius < mass * ratios[i]:
            passed = True
            tau = (moment - radius) / mass
    return passed, tau


@inline
def _node_mass(masses: NDArray | None, last: int, length: int) -> float:
    """The mass of the tree's node that sums `length` entries up to `last`."""
    return float(length) if masses is None else masses[last]


@jit
def partial_scan(
    ratios: NDArray, masses: NDArray | None, moment: float, mass: float, radius: float, tree: NDArray
) -> tuple[bool, float]:
    """Build a tree of sums only as high as prefixes pass, then search inside it.

    A node sums 1, 2, 4... entries, and is stored at the last of them: its moment in `tree`, which is scratch of the
    entries' length, and its mass in `masses`, which is overwritten.
    """
    size = ratios.size
    for i in range(size):
        tree[i] = mass_at(masses, i) * ratios[i]
    if size == 0 or not moment + tree[0] - radius < (mass + mass_at(masses, 0)) * ratios[0]:
        return False, 0.0

    # Upward: the first `count` entries pass. Add a level to the tree, and try twice as many.
    count = 1
    while 2 * count <= size:
        for i in range(2 * count - 1, size, 2 * count):
            tree[i] += tree[i - count]
            if masses is not None:
                masses[i] += masses[i - count]
        last = 2 * count - 1
        new_moment = moment + tree[last]
        new_mass = mass + _node_mass(masses, last, 2 * count)
        if not new_moment - radius < new_mass * ratios[last]:
            break
        count *= 2
    moment += tree[count - 1]
    mass += _node_mass(masses, count - 1, count)

    # Downward: lengthen the prefix by ever shorter nodes, wherever it still passes.
    length = count // 2
    while length:
        last = count + length - 1
        if last < size:
            new_moment = moment + tree[last]
            new_mass = mass + _node_mass(masses, last, length)
            if new_moment - radius < new_mass * ratios[last]:
                moment = new_moment
                mass = new_mass
                count += length
        length //= 2
    return True, (moment - radius) / mass
