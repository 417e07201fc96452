import numpy as np
import pytest
import xarray as xr
from scipy import stats

import viro_analysis as va
import viro_hpc
from viro_analysis.trials import units

TIME = np.arange(101.0)
SMALL = {"geometry": "well-mixed", "K": 200, "u_0": 0.1, "V_0": 0, "t_end": 80, "dt": 0.5}


def growing(rates, **coordinates):
    """Exponential tumours, by patient and seed."""
    rates = np.reshape(rates, (len(rates), -1))
    burden = xr.DataArray(100 * np.exp(rates[..., None] * TIME), dims=("sample", "seed", "time"))
    places = {"sample": range(len(rates)), "seed": range(rates.shape[1]), "time": TIME}
    coordinates["seed_offset"] = 1000 * np.arange(len(rates))
    own = {name: ("sample", values) for name, values in coordinates.items()}
    return xr.Dataset({"uninfected": burden, "infected": 0 * burden}, places | own)


def test_responses_of_known_curves():
    found = va.responses(growing([0.02, 0.001, -0.01, np.nan])).isel(seed=0)
    assert list(found.time_to_progression[:3]) == pytest.approx(
        [np.log(2) / 0.02, 100, 100], rel=1e-3
    )
    assert list(found.progressed[:3]) == [1, 0, 0] and list(found.responded[:3]) == [0, 0, 1]
    assert found.best_response[2] == pytest.approx(np.exp(-1) - 1)
    assert found.isel(sample=3).to_array().isnull().all()
    by_size = va.responses(growing([0.02]), progression_size=300).time_to_progression
    assert by_size.item() == pytest.approx(np.log(3) / 0.02, rel=1e-3)


def test_survival_and_its_band_agree_with_scipy():
    runs = va.responses(growing(np.random.default_rng(1).uniform(0, 0.03, 60)))
    times, seen = runs.time_to_progression.values.ravel(), runs.progressed.values.ravel() == 1
    theirs, ours = (
        stats.ecdf(stats.CensoredData.right_censored(times, ~seen)).sf,
        va.kaplan_meier(runs),
    )
    band, at = theirs.confidence_interval(method="log-log"), ours.time.values[1:]
    for name, curve in (("survival", theirs), ("low", band.low), ("high", band.high)):
        assert ours[name].values[1:] == pytest.approx(curve.evaluate(at))
    assert 0 < seen.sum() < 60 and ours["median"] == np.sort(times)[29]
    assert ours.median_low < ours["median"] < ours.median_high


def test_differences_are_paired_and_a_patients_seeds_are_not_more_patients():
    generator = np.random.default_rng(2)
    control = generator.uniform(0.01, 0.03, 20)
    rates = control - generator.uniform(0, 0.002, 20), control
    once, often = (
        [va.responses(growing(np.repeat(e[:, None], n, 1))) for e in rates] for n in (1, 9)
    )
    theirs = stats.ttest_rel(*(each.time_to_progression.values.ravel() for each in once))
    for arms in (once, often):
        ours = va.compare(*arms).sel(outcome="time_to_progression")
        assert [ours.low, ours.high, ours.p_value] == pytest.approx(
            [*theirs.confidence_interval(), theirs.pvalue]
        )
    assert va.kaplan_meier(often[0]).low.values == pytest.approx(
        va.kaplan_meier(once[0]).low.values
    )
    grown = [np.expm1(100 * each).mean() for each in rates]
    assert ours.growth_inhibition == pytest.approx(1 - grown[0] / grown[1])
    assert 0 < ours.growth_inhibition_low < ours.growth_inhibition < ours.growth_inhibition_high


@pytest.mark.parametrize("shared", [0, 1e-3])
def test_identical_arms_differ_one_time_in_twenty_even_if_patients_share_a_seeds_luck(shared):
    generator, called = np.random.default_rng(3), 0
    for _ in range(600):
        own = generator.normal(size=(15, 1))
        first, second = (
            xr.DataArray(
                own + 1e-3 * generator.normal(size=(15, 6)) + shared * generator.normal(size=6),
                {"sample": range(15), "seed": seeds},
            )
            for seeds in (range(6), range(6, 12))
        )
        called += not (found := units.difference(first, second)).low <= 0 <= found.high
    assert 12 <= called <= 48


@pytest.mark.long
def test_identical_arms_of_agents_differ_one_time_in_twenty(tmp_path):
    viro_hpc.run({}, tmp_path, ranks=1, seeds=3200, **SMALL)
    runs = va.responses(va.open_results(tmp_path))
    arms = [runs.isel(seed=slice(start, start + 10)) for start in range(0, 3200, 10)]
    p_values = [va.compare(*pair).p_value[0] for pair in zip(arms[::2], arms[1::2], strict=True)]
    assert 2 <= (np.array(p_values) < 0.05).sum() <= 16


def cohort(folder, seeds, own_seeds):
    sample = {"count": 8, "p": {"from": 0.012, "to": 0.026}, "own_seeds": own_seeds}
    viro_hpc.run({"sample": sample}, folder, ranks=1, seeds=seeds, **SMALL)
    return va.responses(va.open_results(folder))


@pytest.mark.long
@pytest.mark.parametrize(("own_seeds", "each"), [(True, 1), (False, 2)])
def test_identical_cohorts_of_agents_differ_one_time_in_twenty(tmp_path, own_seeds, each):
    """Of 150 trials, 2 to 15 is the binomial's 99% range."""
    times = cohort(tmp_path, 300 * each, own_seeds).time_to_progression
    arms = [times.isel(seed=slice(start, start + each)) for start in range(0, 300 * each, each)]
    found = map(units.difference, arms[::2], arms[1::2])
    assert 2 <= sum(not one.low <= 0 <= one.high for one in found) <= 15


def test_the_luck_of_one_shared_seed_is_not_taken_for_an_effect(tmp_path):
    runs = cohort(tmp_path, 40, own_seeds=False)
    times = runs.time_to_progression.transpose("sample", "seed").values
    assert (stats.ttest_rel(times[:, ::2], times[:, 1::2]).pvalue < 0.05).mean() > 0.3
    with pytest.warns(UserWarning, match="own_seeds"):
        found = va.compare(runs.sel(seed=1), runs.sel(seed=[2]))
    assert found.difference.notnull().all()
    assert found[["low", "high", "p_value", "animals"]].to_array().isnull().all()


def test_a_response_counts_only_from_the_first_assessment():
    found = va.responses(growing([0.02, -0.01]), response_from=30).best_response.values.ravel()
    assert list(found) == pytest.approx([np.expm1(0.02 * 30), np.expm1(-0.01 * 100)])
    with pytest.raises(ValueError, match="past the end"):
        va.responses(growing([0.02]), response_from=101)


def test_that_many_animals_give_the_power():
    generator = np.random.default_rng(4)
    arms = [va.responses(growing(generator.normal(mean, 0.002, 4000))) for mean in (0.02, 0.0215)]
    count = int(va.compare(*arms).animals.sel(outcome="time_to_progression"))
    drawn = (
        generator.choice(each.time_to_progression.values.ravel(), (count, 3000)) for each in arms
    )
    assert (stats.ttest_ind(*drawn).pvalue < 0.05).mean() == pytest.approx(0.81, abs=0.04)


def test_responders_differ_only_in_what_decides_the_response():
    decisive, idle = np.random.default_rng(5).random((2, 60))
    found = va.responders(va.responses(growing(0.01 - 0.03 * decisive, alpha=decisive, q=idle)))
    assert found.low.sel(parameter="alpha") > 0.3 and found.low[1] < 0 < found.high[1]


def test_arms_that_cannot_be_compared_are_refused():
    arm = growing([0.01, 0.02])
    with pytest.raises(ValueError, match=r"end at 100\.0 and 50\.0"):
        va.compare(va.responses(arm), va.responses(arm.sel(time=slice(50))))
    with pytest.raises(ValueError, match="alpha varies"):
        va.kaplan_meier(va.responses(arm.expand_dims(alpha=[1, 2])))


def test_more_draws_of_a_fit_do_not_narrow_an_interval():
    rates, names = np.linspace(0.01, 0.02, 400), [f"draw {n}" for n in range(400)]
    arms = [va.responses(growing(e).assign_coords(sample=names)) for e in (rates, 2 * rates)]
    found = va.compare(*arms).sel(outcome="time_to_progression")
    ends = np.log(2) / 2 / np.quantile(rates, [0.975, 0.025])
    assert [found.low, found.high] == pytest.approx(ends, rel=0.01) and found.animals.isnull()
