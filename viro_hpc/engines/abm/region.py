"""The blocks of sixteen sites that a sweep has to visit.

A region may list more blocks than it needs, and is swept in lattice order. So results do not
depend on when it was last pruned, and a checkpoint need not hold it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines.jit import at, called, inlined
from viro_hpc.engines.lanes import WIDTH, bits, load, store

# A block in USE holds something. One on the BORDER is empty, but lies beside one in use.
UNLISTED, BORDER, IN_USE, OUTSIDE = range(4)


class Region(NamedTuple):
    levels: NDArray[np.int8]  # for each block of the lattice
    blocks: NDArray[np.int32]
    size: NDArray[np.int64]  # how many are listed, and how many of those are in order


@inlined
def _enlist(region: Region, block: int) -> None:
    if region.levels[at(block)] == UNLISTED:
        region.levels[at(block)] = BORDER
        region.blocks[region.size[0]] = block
        region.size[0] += 1


@called
def use(region: Region, block: int, up: int, bordered: bool) -> None:
    """List a block, and its border if asked. `up` is the offset in sites to the next row."""
    _enlist(region, block)
    region.levels[block] = IN_USE
    if bordered:
        for offset in (-(up // WIDTH), -1, 1, up // WIDTH):
            _enlist(region, block + offset)


@inlined
def put_in_order(region: Region) -> None:
    """Sort newly listed blocks in among the others."""
    blocks = region.blocks
    for newest in range(region.size[1], region.size[0]):
        block, place = blocks[at(newest)], newest
        while place > 0 and blocks[at(place - 1)] > block:
            blocks[at(place)] = blocks[at(place - 1)]
            place -= 1
        blocks[at(place)] = block
    region.size[1] = region.size[0]


@called
def prune(region: Region, field: NDArray[Any], stale: NDArray[Any], up: int) -> None:
    """Drop empty blocks with no neighbour in use, and clear them in the `stale` copy."""
    levels, listed, kept = region.levels, region.size[0], 0
    for index in range(listed):
        block = region.blocks[index]
        levels[block] = IN_USE if bits(load(field, block * WIDTH) > 0) else BORDER
    for index in range(listed):
        block, needed = region.blocks[index], False
        for offset in (-(up // WIDTH), -1, 0, 1, up // WIDTH):
            needed |= levels[block + offset] == IN_USE
        if needed:
            region.blocks[kept] = block
            kept += 1
        else:
            levels[block] = UNLISTED
            store(stale, block * WIDTH, 0)
    region.size[0] = region.size[1] = kept


@called
def prune_empty(region: Region, field: NDArray[Any]) -> None:
    """Drop every empty block of a region that has no border."""
    kept = 0
    for index in range(region.size[0]):
        block = region.blocks[index]
        if bits(load(field, block * WIDTH) > 0):
            region.blocks[kept] = block
            kept += 1
        else:
            region.levels[block] = UNLISTED
    region.size[0] = region.size[1] = kept


@called
def cover(region: Region, field: NDArray[Any], up: int, bordered: bool) -> None:
    """List all that a field needs, after it was set from outside the kernels."""
    region.size[0] = 0
    for block in range(region.levels.size):
        if bits(load(field, block * WIDTH) > 0):
            use(region, block, up, bordered)
    listed = 0
    for block in range(region.levels.size):
        if BORDER <= region.levels[block] <= IN_USE:
            region.blocks[listed] = block
            listed += 1
    region.size[0] = region.size[1] = listed
