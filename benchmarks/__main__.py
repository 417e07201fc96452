"""python -m benchmarks [GROUP]... [--repeats N] prints a Markdown table."""

import argparse

from benchmarks import fits, jobs, kernels, models, scaling
from benchmarks.timing import hardware, keep_freed_memory

_GROUPS = {
    group.__name__: group
    for group in (
        *(kernels.agents, kernels.continuum, kernels.size, kernels.vectors),
        *(models.released, models.declared, models.compiling, models.immune),
        *(models.crowded, models.space, models.large),
        *(jobs.ranks, jobs.paper, jobs.many, jobs.checkpoints, jobs.start, jobs.analysis),
        *(fits.coverage, fits.fitting, fits.radial),
        scaling.model,
    )
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(_GROUPS)}")
parser.add_argument("--repeats", type=int, default=3)
arguments = parser.parse_args()
if unknown := set(arguments.groups) - set(_GROUPS):
    parser.error(f"{min(unknown)} is not one of {', '.join(_GROUPS)}")

keep_freed_memory()
print(f"{hardware()}; medians of {arguments.repeats}.\n")
print("| Measure | Figure | Target | Detail |\n| --- | --- | --- | --- |")
for name in arguments.groups or _GROUPS:
    for row in _GROUPS[name](arguments.repeats):
        print(row, flush=True)
