import numpy as np
import pytest

import viro_hpc
from viro_hpc import InputError
from viro_hpc.api import load
from viro_hpc.job.loading import parse_overrides, shipped_jobs


def test_defaults_follow_the_model():
    assert viro_hpc.settings(geometry="line").items() >= {"K": 1e3, "V_0": 2.67e4}.items()
    assert viro_hpc.settings().items() >= {"K": 1e4, "V_0": 2670**2, "R_i": 0, "dt": 0.02}.items()
    steady = viro_hpc.settings(virus="quasi-steady", R_v=0.7, engine="pde")
    assert steady.items() >= {"R_i": 0.7, "i_0": 0.1, "geometry": "radial"}.items()


def test_numpy_values_are_taken():
    assert viro_hpc.settings(alpha=np.float32(4), fields_at=np.arange(2))["fields_at"] == [0, 1]


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (
            {"parameters": {"alhpa": 1}},
            r"\[parameters\] alhpa is not a setting. Did you mean alpha\?",
        ),
        ({"grid": {"alpha": 1}}, r"wrong table. Move it to \[parameters\]"),
        ({"alpha": 1}, r"Put it under \[parameters\]"),
        ({"paramters": {}}, "Did you mean parameters"),
        ({"parameters": {"alpha": -1}}, "alpha = -1 must be greater than or equal to 0"),
        ({"parameters": {"alpha": True}}, "alpha = True must be a number"),
        ({"parameters": {"alpha": float("nan")}}, "finite"),
        ({"parameters": {"alpha": "3,500"}}, "decimals or thousands"),
        ({"parameters": {"alpha": [1, 2]}}, r"move it to \[sweep\]"),
        ({"parameters": {"alpha": 1, "Alpha": 2}}, "twice"),
        ({"grid": {"dx": 0}}, "dx = 0 must be greater than 0"),
        ({"model": {"movement": "presure"}}, "'undirected' or 'pressure'"),
        ({"model": {"geometry": "radial"}}, 'needs engine = "pde"'),
        ({"run": {"seeds": 2.5}}, "whole number"),
        ({"run": {"seeds": [1, 1]}}, "each once"),
        ({"run": {"seeds": [1], "tcp_precision": 0.1}}, "must be a count"),
        ({"output": {"fields_at": [2000]}}, "after t_end"),
        ({"sweep": {"engine": ["abm", "pde"]}}, "experiment"),
        ({"sweep": {"alpha": []}}, "list of values"),
        ({"sweep": {"alpha": [1, 1.0]}}, "repeats"),
        ({"sweep": {"pair": {"alpha": [1], "q": [1, 2]}}}, "one length"),
        ({"sweep": {"time": {"alpha": [1]}}}, "Rename"),
        ({"sweep": {"alpha": {"from": 0, "to": 1, "count": 2, "scale": "log"}}}, "greater than 0"),
        ({"sweep": {"D_v": [0.01, 5]}}, "at D_v = 5: dt = 0.02"),
        ({"sweep": {"dx": [0.1, 0.2]}, "output": {"fields_at": [0]}}, "one grid"),
        ({"sweep": {"injection.boost.dose": [1]}}, "names no injection"),
        ({"experiment": {"a\nb": {}}}, "one line"),
        ({"initial": {"u_0": 9000}}, "a fraction of K, not a density.*u_0 = 0.9"),
        ({"run": {"t_end": "21 mm"}}, "wrong kind"),
        ({"parameters": {"p": "0.4 day"}}, "wrong kind"),
        ({"parameters": {"K": "1e6 cells/mm^3"}}, "wrong kind"),
        ({"injection": {"dose": "1e6 cells"}}, "wrong kind"),
        ({"run": {"t_end": "3 sleeps"}}, "not known"),
        ({"run": {"t_end": "3 h**9**9**9"}}, "not known"),
        ({"experiment": {"a": {}, "A": {}}}, "case aside"),
        ({"experiment": {"a": {"alhpa": 1}}}, r"\[experiment.a\] alhpa"),
        ({"grid": {"dx": 1e-6}}, "lattice sites is past the limit"),
        ({"run": {"seeds": 10**12}}, "limit"),
        ({"run": {"seeds": 10**7}, "sweep": {"q": [1, 2]}}, "runs is past the limit"),
        ({"output": {"totals_every": 1e-9}}, "records is past the limit"),
        ({"output": {"fields_every": 0.01}}, "densities a run is past the limit"),
        ({"sweep": {"q": {"from": 0, "to": 1, "count": 1e12}}}, "past the limit"),
        ({"sample": {"count": 1e12, "q": {"from": 0, "to": 1}}}, "past the limit"),
        (
            {"sweep": {key: list(range(1, 200)) for key in ("p", "q", "K")}},
            "points is past the limit",
        ),
    ],
)
def test_a_bad_job_names_the_key_and_the_cure(job, message):
    with pytest.raises(InputError, match=message):
        load(job, {})


def test_the_command_line_wins_over_experiments_and_sweeps():
    job = {"sweep": {"alpha": [1, 2]}, "experiment": {"a": {"q": 1, "fields_every": 5}}}
    given = parse_overrides(["alpha=7", " Q = 2e-1 ", "movement=Pressure", "fields_at=[3]"])
    (experiment,) = load(job, given).experiments
    first = experiment.first
    assert (experiment.axes, first.alpha, first.q, first.movement) == ((), 7, 0.2, "pressure")
    assert experiment.frames.tolist() == [3]


def test_a_list_on_the_command_line_is_a_sweep():
    job = load({}, parse_overrides(["movement=[undirected, pressure]", "alpha=[1,2,3]"]))
    assert job.experiments[0].shape == (2, 3)


@pytest.mark.parametrize("name", shipped_jobs())
def test_shipped_jobs_are_valid_and_need_no_caution(name):
    assert load(name, {}).cautions() == []


def test_a_radius_below_the_resolution_is_pointed_out():
    with pytest.warns(UserWarning, match="R_v = 0.05 mm is below the grid's resolution"):
        viro_hpc.simulate(R_v=0.05, t_end=0)
