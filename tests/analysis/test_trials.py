import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import viro_analysis as va
import viro_hpc
from tests.commands import in_process, write_job

TIME = np.arange(101.0)


def growing(rates, seeds=None, **coordinates):
    """Exponential tumours, by patient and seed."""
    rates = np.reshape(rates, (len(rates), -1))
    burden = xr.DataArray(100 * np.exp(rates[..., None] * TIME), dims=("sample", "seed", "time"))
    places = {"sample": range(len(rates)), "seed": seeds or range(rates.shape[1]), "time": TIME}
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
    from viro_analysis.trials import units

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


def test_identical_arms_of_agents_differ_one_time_in_twenty(tmp_path):
    settings = {"geometry": "well-mixed", "K": 200, "u_0": 0.1, "V_0": 0, "t_end": 80, "dt": 0.5}
    viro_hpc.run({}, tmp_path, ranks=1, seeds=3200, **settings)
    runs = va.responses(va.open_results(tmp_path))
    arms = [runs.isel(seed=slice(start, start + 10)) for start in range(0, 3200, 10)]
    p_values = [va.compare(*pair).p_value[0] for pair in zip(arms[::2], arms[1::2], strict=True)]
    assert 2 <= (np.array(p_values) < 0.05).sum() <= 16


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


def test_the_report_of_a_trial(tmp_path):
    rows = (
        f"P{n},{'=early' if n % 2 else '<late>'},{0.015 + n / 1000},{20 + 4000 * (n % 2) + n}"
        for n in range(8)
    )
    (tmp_path / "cohort.csv").write_text("id,Stage,p,alpha\n" + "\n".join(rows))
    shared = {"engine": "pde", "geometry": "well-mixed", "u_0": 0.2, "V_0": 0, "t_end": 240}
    arms = {"virus": shared | {"injection": [{"dose": 1e6}]}, "PBS": shared}
    job = {"sample": {"file": "cohort.csv"}, "experiment": arms, "report": {"time": "days"}}
    printed = in_process("run", write_job(tmp_path, job), "-o", tmp_path / "out", "-n", 1)
    assert "Against PBS" in printed and "responders have higher alpha." in printed
    page, folder = (tmp_path / "out/report.html").read_text(), tmp_path / "out/analysis/trial"
    assert "Stage: &lt;late&gt;" in page and "Kaplan-Meier" in page and ">nan" not in page
    runs = pd.read_csv(folder / "responses.csv").query("arm == 'PBS'")
    logistic = np.log(0.4 / 0.6 / (0.2 / 0.8)) / runs.p / 24
    assert list(runs.time_to_progression) == pytest.approx(list(logistic), rel=2e-3)
    assert set(pd.read_csv(folder / "groups.csv").group) == {"'=early", "<late>"}


def test_more_draws_of_a_fit_do_not_narrow_an_interval():
    rates, names = np.linspace(0.01, 0.02, 400), [f"draw {n}" for n in range(400)]
    arms = [va.responses(growing(e).assign_coords(sample=names)) for e in (rates, 2 * rates)]
    found = va.compare(*arms).sel(outcome="time_to_progression")
    ends = np.log(2) / 2 / np.quantile(rates, [0.975, 0.025])
    assert [found.low, found.high] == pytest.approx(ends, rel=0.01) and found.animals.isnull()
