"""Making the arrays of an agent run."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines import random
from viro_hpc.engines.abm import spans
from viro_hpc.engines.abm.effects import table_of_effects
from viro_hpc.engines.abm.lattice import (
    COUNTS,
    CROWDED,
    CROWDED_BLOCK,
    GAINS,
    Crowds,
    Lattice,
    Occupied,
    Spans,
    Work,
)
from viro_hpc.engines.abm.program import Program
from viro_hpc.engines.lanes import WIDTH
from viro_hpc.engines.layout import Layout, places_on, room, zeros

_OWN_LINE = 16  # 64-bit numbers, so that two layers' threads never write to one cache line


class _Walls(NamedTuple):
    links: NDArray[np.int8]
    row_links: NDArray[np.int8]
    blocks: NDArray[np.int32]  # by layer: all that have real sites
    outermost: NDArray[np.intp]  # the sites beside a wall


@lru_cache(maxsize=2)
def walls_of(layout: Layout) -> _Walls:
    frame, ways = layout.frame, max(4, 2 * layout.grid.axes)
    links = layout.zeros(np.int8)
    (sites := layout.sites(links))[:] = ways
    for axis in range(1, layout.grid.axes + 1):
        np.moveaxis(sites, -axis, 0)[[0, -1]] -= 1
    row_links = np.zeros((3, frame.stride), np.int8)
    middle = sites[tuple(size // 2 for size in sites.shape[:-1])]
    row_links[:, : frame.columns] = middle - np.arange(3)[:, None]
    blocks = np.flatnonzero(links[::WIDTH]).astype(np.int32).reshape(frame.layers, -1)
    return _Walls(links, row_links, blocks, np.flatnonzero((links > 0) & (links < ways)))


_effects = lru_cache(maxsize=8)(table_of_effects)


def empty_lattice(program: Program, layout: Layout, seed: int, cutoffs: list[float]) -> Lattice:
    frame, walls, fields = layout.frame, walls_of(layout), len(program.fields)
    whole, real = (np.int64, np.float64) if program.wide else (np.int32, np.float32)
    by_column = np.full((fields, frame.stride), np.inf, real)
    by_column[:, : frame.columns] = np.array(cutoffs)[:, None]
    generators = zeros(np.uint64, frame.layers, 5 * _OWN_LINE)
    generators[:, : random.WORDS] = random.seeded(seed, frame.layers)
    return Lattice(
        frame=frame,
        cells=layout.zeros(whole, program.cells + program.keeps_crowd),
        fields=layout.zeros(real, fields, 2),
        places=places_on(layout, program.places),
        clocks=layout.zeros(np.int32),
        links=walls.links,
        row_links=walls.row_links.astype(real),
        cutoffs=by_column,
        occupied=Occupied(
            np.zeros(layout.size // WIDTH, np.int8),
            np.empty_like(walls.blocks),
            np.zeros((frame.layers, _OWN_LINE), np.int64),
        ),
        spans=Spans(
            np.empty((fields, frame.layers, frame.rows, 4), np.int32),
            np.empty((fields, frame.layers, _OWN_LINE), np.int64),
        ),
        generators=generators,
        tally=np.array([0, -1, -1] + [0] * (COUNTS - 3 + program.cells)),
        totals=np.zeros(program.cells + fields),
        effects=_effects(program, layout),
    )


def list_everything(lattice: Lattice, layout: Layout) -> None:
    """Have the lists and spans cover the whole lattice, for the kernel to cut them down."""
    blocks, frame = walls_of(layout).blocks, layout.frame
    lattice.occupied.unlisted[:], lattice.occupied.blocks[:] = 0, blocks
    lattice.occupied.size[:, :2] = blocks.shape[1]
    lattice.spans.columns[:] = spans.FAR, -spans.FAR, 0, frame.stride
    lattice.spans.rows[..., :4] = spans.FAR, -spans.FAR, 0, frame.rows


def empty_work(program: Program, layout: Layout, threads: int) -> Work:
    frame, actions = layout.frame, len(program.actions)
    layers, blocks = walls_of(layout).blocks.shape
    # A site has at most one mark more than a Poisson number with a mean just over its limit.
    # This is over 40 standard deviations more than their sum.
    limit = CROWDED if program.original else CROWDED_BLOCK
    marks = int(frame.rows * frame.columns * (limit + 3)) + 4096
    batches, dense = (blocks + 1, 0) if program.original else (0, blocks)
    whole: Any = np.int64 if program.wide else np.int32
    starts = [*(kind.first for kind in program.kinds), actions]
    return Work(
        sizes=np.zeros((layers, GAINS + program.cells + _OWN_LINE), np.int64),
        due=room(np.int64, layers, blocks + 1),
        queue=room(np.int32, layers, marks),
        marks=room(np.float64, layers, marks),
        actions=room(np.int32, layers, marks),
        leaving=room(np.int32, layers, 2, marks * (layers > 1)),
        dense=room(np.int32, layers, blocks + 1),
        flows=room(whole, layers, dense, program.cells, 1 + program.ways, WIDTH),
        crowds=Crowds(
            sites=room(np.int32, batches * WIDTH),
            cells=room(np.int64, batches, program.cells, WIDTH),
            chances=room(np.float64, batches, actions, WIDTH),
            events=room(np.int64, batches * WIDTH * actions, 3),
            starts=np.array(starts),
        ),
        sums=np.zeros((layers, _OWN_LINE)),
        claims=np.full((layers, _OWN_LINE), -1),
        shares=np.zeros(threads // 2 + 2, np.int64),
    )
