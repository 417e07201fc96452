import itertools
from hashlib import blake2b

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import viro_hpc
from tests import commands
from viro_hpc.api import load
from viro_hpc.job.precision import seeds_wanted

VALUES = st.lists(st.floats(0.01, 0.5), min_size=1, max_size=4, unique=True)


def only(job):
    return load(job, {}).experiments[0]


@given(st.dictionaries(st.sampled_from(["p", "q", "q_v", "u_0"]), VALUES), VALUES)
def test_a_sweep_is_the_product_of_its_axes(lists, together):
    pair = {"alpha": together, "R_u": [2 * value for value in together]}
    experiment = only({"sweep": lists | {"pair": pair}})
    points = [experiment.settings(point) for point in range(experiment.points)]
    found = [tuple(getattr(each, key) for key in [*lists, "alpha"]) for each in points]
    assert found == list(itertools.product(*lists.values(), together))
    assert all(each.R_u == 2 * each.alpha for each in points)
    assert len(set(experiment.point_keys)) == len(points)


@given(st.floats(1, 5000), st.floats(1.1, 100), st.integers(2, 30))
def test_ranges_match_numpys(start, factor, count):
    for scale, spaced in (("linear", np.linspace), ("log", np.geomspace)):
        span = {"from": start, "to": start * factor, "count": count, "scale": scale}
        values = only({"sweep": {"alpha": span}}).axes[0].columns["alpha"]
        np.testing.assert_allclose(values, spaced(start, start * factor, count), rtol=1e-11)


def test_any_number_of_a_protocol_can_be_swept():
    doses = [{"name": "first", "dose": 1}, {"name": "boost", "dose": 2, "centre": [1, 1]}]
    sweep = {"injection": {"boost": {"x": [-1, 2]}, "time": [5]}, "shape.1.radius": [3]}
    job = {"injection": doses, "shape": {"radius": 1}, "change": {"time": 1, "q": 1}}
    settings = only(job | {"sweep": sweep | {"change.1.q": [0.5]}}).settings(1)
    assert [(dose.centre, dose.time) for dose in settings.injection] == [((0, 0), 5), ((2, 1), 5)]
    assert (settings.shape[0].radius, settings.change[0].values) == (3, {"q": 0.5})


@pytest.mark.parametrize("method", ["latin-hypercube", "sobol"])
def test_samples_put_one_point_in_each_equal_share_of_each_range(method):
    ranges = {
        "p": ({"from": 0.01, "to": 0.03}, stats.uniform(0.01, 0.02)),
        "alpha": (
            {"distribution": "log-uniform", "from": 10, "to": 1e4},
            stats.loguniform(10, 1e4),
        ),
        "q": (
            {"distribution": "normal", "mean": 0.04, "sd": 0.04},
            stats.truncnorm(-1, np.inf, 0.04, 0.04),
        ),
        "q_v": (
            {"distribution": "log-normal", "median": 0.2, "sigma": 0.5},
            stats.lognorm(0.5, scale=0.2),
        ),
    }
    sample = {"method": method, "count": 64} | {key: each[0] for key, each in ranges.items()}
    columns = only({"sample": sample}).axes[0].columns
    for key, (_, law) in ranges.items():
        assert sorted((law.cdf(columns[key]) * 64).astype(int)) == list(range(64))
    assert only({"sample": sample | {"seed": 2}}).axes[0].columns != columns


@pytest.mark.parametrize("chance", [0.02, 0.15, 0.5, 0.9])
def test_the_precision_rule_reaches_its_width_and_its_coverage(chance):
    rng, covered, trials = np.random.default_rng(1), 0, 1500
    everything = np.ones(1000, bool)
    for _ in range(trials):
        extinct = rng.random(1000) < chance
        runs = seeds_wanted(everything, everything, extinct, 20, 0.07)
        hits = extinct[:runs].sum()
        low, high = np.nan_to_num(stats.beta.ppf(0.025, hits, runs - hits + 1)), 1
        if hits < runs:
            high = stats.beta.ppf(0.975, hits + 1, runs - hits)
        assert high - low <= 0.14
        covered += low <= chance <= high
    assert covered >= stats.binom.ppf(0.001, trials, 0.95)


def test_the_precision_rule_waits_for_whole_stages_and_keeps_its_cap():
    settled, extinct = np.ones(45, bool), np.arange(45) % 2 == 0
    assert seeds_wanted(settled, settled, extinct, 20, 0.01) == 45
    settled[7] = False
    assert seeds_wanted(settled, settled, extinct, 20, 0.01) == 20


def test_patients_with_their_own_seeds_keep_them_as_a_cohort_grows(tmp_path):
    small = {"geometry": "well-mixed", "K": 200, "u_0": 0.1, "V_0": 500, "t_end": 40}

    def run(names, own_seeds=True):
        (tmp_path / "cohort.csv").write_text("id,p\n" + "".join(f"{e},0.02\n" for e in names))
        sample = {"file": str(tmp_path / "cohort.csv"), "own_seeds": own_seeds}
        job = {"sample": sample, "sweep": {"q": [0.1, 0.2]}}
        viro_hpc.run(job, tmp_path / "out", ranks=1, seeds=2, **small)
        return commands.load(tmp_path / "out/results.nc")

    few, more = run("AB"), run("CBA")
    assert few.uninfected.equals(more.uninfected.sel(sample=["A", "B"]))
    assert len({tuple(each) for each in more.uninfected.sel(q=0.1, seed=1).values}) == 3
    one = more.sel(sample="C", q=0.2, seed=2)
    alone = viro_hpc.simulate(2 + int(one.seed_offset), p=0.02, q=0.2, **small)
    assert list(alone.uninfected.values) == list(one.uninfected.values)
    assert one.seed_offset == int.from_bytes(blake2b(b"C", digest_size=6).digest(), "little")
    viro_hpc.run(tmp_path / "out/results.nc", tmp_path / "again", ranks=1)
    assert commands.load(tmp_path / "again/results.nc").uninfected.equals(more.uninfected)
    with pytest.raises(viro_hpc.InputError, match="own_seeds is no longer set"):
        run("CBA", own_seeds=False)
