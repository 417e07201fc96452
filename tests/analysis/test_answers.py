import numpy as np
import pytest
import xarray as xr

import viro_analysis
import viro_hpc
from viro_analysis.phrases import span
from viro_analysis.report import answers


def finals(means, spread, seed=1):
    values = np.random.default_rng(seed).normal(means, spread, (20, len(means))).T
    coords = {"alpha": np.arange(len(means))}
    return {"a": xr.DataArray(values, coords, ("alpha", "seed"), attrs={"units": "cells"})}


def test_a_lowest_burden_is_named_only_if_it_stands_apart():
    assert "is lowest" in (clear := answers.lowest_burden(finals([9, 5, 9], 1))) and "= 1." in clear
    assert "(alpha = 0) and (alpha = 2) cannot be" in answers.lowest_burden(finals([0, 5, 0], 0))
    alike = (answers.lowest_burden(finals([5] * 4, 1, seed)) for seed in range(200))
    assert sum("is lowest" in each for each in alike) <= 10


def test_an_open_interval_is_put_in_words():
    ends = [(0, np.inf), (2, np.inf), (-np.inf, 3), (2, 3)]
    words = ["not bounded by the data", "2 or more", "3 or less", "2 to 3"]
    assert [span(*each) for each in ends] == words


@pytest.mark.parametrize(
    ("half", "said"), [(0.01, ", a."), (0.06, "a and b, whose intervals overlap")]
)
def test_the_most_influential_key_must_clear_the_next(half, said):
    index = xr.DataArray([[0.5, 0.4, 0.1]], {"outcome": ["f"], "parameter": [*"abc"]})
    indices = xr.Dataset(
        {"mu_star": index, "mu_star_low": index - half, "mu_star_high": index + half}
    )
    assert said in answers.sensitivity_sentences("", indices)[0]


@pytest.mark.parametrize("geometry", ["radial", "spherical", "line"])
def test_a_full_tumour_has_the_size_that_it_was_given(geometry):
    radius = 2.05 if geometry == "line" else 2
    run = viro_hpc.simulate(
        engine="pde", geometry=geometry, R_u=radius, u_0=1, t_end=48, p=0, V_0=0
    )
    sizes = [viro_analysis.size(run, each)[-1] for each in ("diameter", "area", "volume")]
    assert sizes == pytest.approx([2 * radius, np.pi * radius**2, 4 / 3 * np.pi * radius**3])
    summary = viro_analysis.in_days(viro_analysis.ensemble(run, names=["burden", "radius"]))
    assert summary.radius.sel(time=2, statistic="mean") == pytest.approx(radius)
    assert summary.burden.sel(time=0, statistic="mean") == run.uninfected[0]
