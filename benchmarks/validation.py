"""The extinction study at many seeds: python -m benchmarks.validation FOLDER [SEEDS]."""

import sys

import numpy as np

import viro_analysis
import viro_hpc

folder, seeds = sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 1000
# Every extinction comes within 200 h, long before the tumour could reach a wall at 5 mm.
viro_hpc.run("extinction", folder, seeds=seeds, t_end=250, L=5, fields_at=[])
results = viro_analysis.open_results(folder, "agents")
for movement in results.movement.values:
    times = results.tumour_extinction_time.sel(movement=movement).dropna("seed")
    share, hours = times.size / seeds, np.ceil(np.quantile(times, [0.05, 0.5, 0.95]))
    error = (share * (1 - share) / seeds) ** 0.5
    print(f"{movement}: extinct {share:.3f} +- {error:.3f}; 5%, 50% and 95% by {hours} h")
