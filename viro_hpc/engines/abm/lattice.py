"""The records that the agent kernels work on.

A lattice is a stack of layers, of which only space has more than one. Each layer has its own
generator, lists and events, so that no number depends on which thread takes it.
"""

from typing import Any, NamedTuple

from viro_hpc.engines.layout import Frame

# Clocks count hazard in whole ticks, so that running them down makes no rounding error.
TICKS = 2.0**26
LONGEST_CLOCK = 2**31 - 2
# Past this hazard at a site, binomial draws replace its clock; or with fast draws, its block's.
CROWDED, CROWDED_BLOCK = 12.0, 1.5
# So they do past this chance for one cell. The hand-tuned bound needs the smaller.
LIKELY, LIKELY_TUNED = 1 / 2, 1 / 32
# Chances that are meant to sum to exactly 1, or to be 0, may pass that by rounding.
CERTAIN, IMPOSSIBLE = 1 + 1e-12, -1e-14
# With no more cells of a kind on any site, one step cannot overflow 32 bits, or a double's 53.
MOST_CELLS, MOST_CELLS_WIDE = 2**25, 2**50

# Places in Lattice.tally. The two milestones are -1 until the thing has happened.
STEP, EXTINCTION_STEP, WALL_STEP, FAULT, EMPTY, AT_WALL, COUNTS = range(7)
# Places in a layer's row of Work.sizes, which goes on with what each kind of cell has gained.
SINGLE, SHARED, DENSE, SINKING, RISING, LOAD, GAINS = range(7)


class Occupied(NamedTuple):
    """The blocks of sixteen sites that hold cells, and perhaps some that no longer do."""

    unlisted: Any  # for each block of the lattice: 1 if it has real sites and is in no list
    blocks: Any  # by layer
    size: Any  # by layer: how many are listed, and how many of those are in order


class Spans(NamedTuple):
    """Where each field is, and where it could get to before this is next worked out."""

    columns: Any  # by field, layer and row: first and last in use; start and stop of the sweep
    rows: Any  # by field and layer: the same four, then the step at which those in use last grew


class Lattice(NamedTuple):
    """The state of a run. All arrays over sites are flat, in one Layout."""

    frame: Frame
    cells: Any  # by kind
    fields: Any  # by field, then two copies: even steps read the first and write the second
    places: Any
    clocks: Any
    links: Any  # how many of a site's neighbours are real sites; 0 outside
    row_links: Any  # the same by column, in a row that lacks 0, 1 or 2 of the rows around it
    cutoffs: Any  # by field and column: densities up to this become zero
    occupied: Occupied
    spans: Spans
    generators: Any  # by layer
    tally: Any
    totals: Any  # of each density, for the expressions that ask
    effects: Any  # by action


class Crowds(NamedTuple):
    """The crowded sites of the original draws, in batches of sixteen."""

    sites: Any  # -1 for a lane that is not crowded
    cells: Any  # by batch and kind
    chances: Any  # by batch and action
    events: Any  # a site, an action, and how many cells take it
    starts: Any  # each kind's first action


class Work(NamedTuple):
    """Room for one step's work, by layer."""

    sizes: Any
    due: Any  # 2^16 * first site + mask, for blocks in which a clock ran out
    queue: Any  # the site of each mark
    marks: Any
    actions: Any  # what came of each mark
    leaving: Any  # the marks that send a cell to the layer below, and to that above
    dense: Any  # the first site of each block that is drawn as a whole
    flows: Any  # by such a block and kind: the net change, then the cells that go each way
    crowds: Crowds
    sums: Any  # of each field
    claims: Any  # the last step in which a thread took the layer
    shares: Any  # the first layer of each pair of threads
