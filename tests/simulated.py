"""Simulated measurements, and jobs that fit them. The benchmarks use them too."""

import warnings

import numpy as np
import xarray as xr

import viro_hpc

TRUTH = {"p": 0.012, "u_0": 0.01, "beta": 0.1, "q": 0.03, "alpha": 40.0}
MIXED = {"engine": "pde", "geometry": "well-mixed", "K": 5e9, "V_0": 0}
ARMS = {"PBS": {}, "virus": {"injection": [{"dose": 3e9, "every": 48, "count": 3}]}}
HOURS = [0, 48, 96, 168, 216, 264, 336, 384, 432]


def curves(settings, arms=ARMS, hours=HOURS):
    """Each arm's true burden."""
    with warnings.catch_warnings(action="ignore"):
        runs = {n: viro_hpc.simulate(**settings | own, t_end=hours[-1]) for n, own in arms.items()}
    return {
        n: (run.uninfected + run.infected).sel(time=hours).to_series() for n, run in runs.items()
    }


def write_table(path, truth, seed, animals=1, noise=0.1, between=0.0):
    generator, lines = np.random.default_rng(seed), ["group,animal,time (h),cells"]
    for group, curve in truth.items():
        for animal in range(animals):
            own = curve * np.exp(
                between * generator.normal() + noise * generator.normal(size=curve.size)
            )
            lines += [f"{group},{animal},{time},{value:.6g}" for time, value in own.items()]
    path.write_text("\n".join(lines))
    return path


def around(truth, names, factor=8):
    """Bounds whose middle is not the truth."""
    return {
        n: {"from": truth[n] / factor, "to": truth[n] * factor / 2, "scale": "log"} for n in names
    }


def fit_job(table, settings, free, arms=ARMS, **options):
    """No arm starts from the true value of what is free."""
    known = {key: value for key, value in settings.items() if key not in free}
    return {
        "experiment": {name: known | own for name, own in arms.items()},
        "fit": {"data": str(table), "parameters": free, "starts": 2, "draws": 0} | options,
    }


def fitted(job, folder, ranks=1):
    return xr.load_dataset(viro_hpc.fit(job, folder, ranks=ranks).results["fit"], engine="h5netcdf")


def holds(fit, truth):
    """For each parameter, whether its interval holds the truth."""
    values = [truth[name] for name in fit.parameter.values]
    return ((fit.low <= values) & (fit.high >= values)).values
