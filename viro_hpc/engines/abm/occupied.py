"""The lists of blocks that hold cells.

A list may hold more blocks than it needs, and is swept in lattice order. So results do not depend
on when it was last pruned, and a checkpoint need not hold it.
"""

from viro_hpc.engines.abm.lattice import Occupied
from viro_hpc.engines.lanes import WIDTH, Array, Value, anywhere, larger
from viro_hpc.engines.staging import Variable, loop, repeat


def put_in_order(occupied: Occupied, layer: Value) -> None:
    """Sort newly listed blocks in among the others."""
    blocks, size = occupied.blocks[layer], occupied.size[layer]
    for newest in loop(size[1], size[0]):
        _sink(blocks, blocks[newest], Variable(newest))
    size[1] = size[0]


def _sink(blocks: Array, block: Value, place: Variable) -> None:
    for _ in repeat(lambda: (place.value > 0) & (blocks[larger(place.value - 1, 0)] > block)):
        blocks[place.value] = blocks[place.value - 1]
        place.value -= 1
    blocks[place.value] = block


def prune(occupied: Occupied, cells: Array, layer: Value) -> None:
    """Drop every empty block."""
    blocks, kept = occupied.blocks[layer], Variable(0)
    for index in loop(0, occupied.size[layer][0]):
        block, held = blocks[index], Variable(False)
        for kind in loop(0, cells.shape[0]):
            held.value |= anywhere(cells[kind].load(block * WIDTH) > 0)
        occupied.unlisted[block], blocks[kept.value] = ~held.value, block
        kept.value += held.value
    occupied.size[layer][0] = occupied.size[layer][1] = kept.value
