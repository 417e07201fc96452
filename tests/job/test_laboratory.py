"""What a laboratory types, and what could mislead it."""

import numpy as np
import pytest

import viro_analysis
import viro_hpc
from viro_hpc import InputError
from viro_hpc.api import load
from viro_hpc.job.loading import parse_overrides

ARMS = {"experiment": {"control": {}, "treated": {"injection": {"time": 24, "dose": 1e7}}}}
SMALL = {"L": 1, "R_u": 0.6, "t_end": 2, "ranks": 1}


@pytest.mark.parametrize(
    ("key", "typed", "value"),
    [
        ("t_end", "21 days", 504),
        ("t_end", "3 Weeks", 504),
        ("dt", "1.2min", 0.02),
        ("R_u", "800 um", 0.8),
        ("R_u", "800 \N{MICRO SIGN}m", 0.8),
        ("R_u", "0.2 cm", 2),
        ("p", "0.48 /day", 0.02),
        ("p", "0.48 per day", 0.02),
        ("p", "0.48 1/d", 0.02),
        ("p", "0.48 d-1", 0.02),
        ("D_v", "1e-8 cm²/s", 0.0036),
        ("K", "1e6 cells/cm2", 1e4),
        ("K", "2e4 /mm^2", 2e4),
        ("u_0", "50%", 0.5),
        ("alpha", "1e3", 1000),
        ("fields_at", ["1 day", 30], [24, 30]),
    ],
)
def test_a_value_with_a_unit_is_converted(key, typed, value):
    assert viro_hpc.settings(**{key: typed})[key] == value


def test_units_work_in_protocols_ranges_and_space():
    dose = {"time": ["2 days", 0, "4 d"], "dose": "1e7 PFU", "centre": ["500 um", 0]}
    job = {"injection": dose, "sweep": {"q": {"from": "0.24/day", "to": "2.4/day", "count": 2}}}
    job = load(job, {"geometry": "space", "K": "1e9 cells/mL", "injection.time": "1 day"})
    last = load(job.document(), {}).experiments[0].settings(1)
    assert last.injection[0].times() == [24, 72, 120] and last.injection[0].centre == (0.5, 0)
    assert (last.K, last.q, last.injection[0].dose) == (1e6, 0.1, 1e7)


def test_a_list_of_times_is_that_many_doses():
    listed, repeated = (
        viro_hpc.simulate(engine="pde", t_end=100, injection={"dose": 1e6, **times})
        for times in ({"time": [0, 48, 96]}, {"every": 48, "count": 3})
    )
    assert listed.equals(repeated)


def test_commas_make_a_sweep_unless_they_could_be_part_of_a_number():
    for typed, values in (
        ("1000,2000", 2),
        ("500,900", 2),
        ("0.1,0.2", 2),
        ("1,2,3", 3),
        ("1, 2", 2),
    ):
        assert load({}, parse_overrides([f"alpha={typed}"])).experiments[0].points == values
    for typed in ("3,500", "0,5", "100,000", "1,000,000", "2,6"):
        with pytest.raises(InputError, match="could mark a list, decimals or thousands"):
            parse_overrides([f"alpha={typed}"])


def test_a_dose_is_set_in_the_arms_that_have_one():
    control, treated = load(ARMS, {"injection.dose": [1, 2]}).experiments
    assert (control.points, treated.points, treated.settings(1).injection[0].dose) == (1, 2, 2)
    with pytest.raises(InputError, match="names no injection"):
        load(ARMS, {"injection.boost.dose": 1})


def test_the_count_of_a_sample_can_be_set():
    job = {"sample": {"count": 50, "p": {"from": 0, "to": 0.1}}}
    assert load(job, parse_overrides(["sample.count=4"])).experiments[0].points == 4
    with pytest.raises(InputError, match=r"has no \[sample\]"):
        load({}, {"sample.count": 4})


@pytest.mark.parametrize(
    ("job", "given", "warning"),
    [
        (ARMS, {}, "control: the default V_0 puts 5.77e+06 virions"),
        ({}, {"R_u": 2600}, "R_u = 2600 mm the tumour passes the walls"),
        ({"shape": {"radius": 2, "centre": [9, 0]}}, {}, "passes the walls"),
        ({}, {"movement": "pressure", "D_U": [1e-4, 1e-3]}, "D_U does nothing with movement"),
        ({}, {"virus": "quasi-steady", "D_v": 1}, "D_v does nothing"),
        ({}, {"V_0": 0, "alpha": [1, 2]}, "alpha does nothing as there is no virus"),
        ({}, {"geometry": "well-mixed", "R_u": [1, 2]}, "R_u does nothing"),
        ({}, {"beta_tilde": 0.1, "beta": 1e-3}, "beta does nothing"),
        ({"change": {"time": 1, "D_P": 1e-3}}, {}, "D_P does nothing"),
        ({}, {"engine": "pde", "u_0": 9000}, "a fraction of K"),
    ],
)
def test_what_would_pass_in_silence_gets_a_warning(job, given, warning):
    assert any(warning in each for each in load(job, given).cautions())


def test_a_key_that_only_some_arms_use_gets_none():
    assert (
        load(
            ARMS, {"V_0": 0, "alpha": [1, 2], "D_P": 1e-3, "movement": ["undirected", "pressure"]}
        ).cautions()
        == []
    )


@pytest.mark.parametrize("time", [0, 1])
def test_a_large_dose_gets_a_step_that_is_stated_and_small_doses_keep_theirs(tmp_path, time):
    job = {"injection": {"time": time, "dose": 1}, "initial": {"V_0": 0}}
    viro_hpc.run(job, tmp_path, **SMALL, **{"injection.dose": [1e7]})
    assert not viro_hpc.run(job, tmp_path, **SMALL, **{"injection.dose": [1e7, 1e9]}).failed
    results = viro_analysis.open_results(tmp_path)
    assert "its runs use dt = 0.01 h" in results.cautions
    for place, (dose, dt) in enumerate([(1e7, 0.02), (1e9, 0.01)]):
        given = {"injection": {"time": time, "dose": dose}, "V_0": 0, "dt": dt}
        alone = viro_hpc.simulate(**given, L=1, R_u=0.6, t_end=2)
        assert (results.virus[place, 0] == alone.virus).all()


def test_arms_keep_their_names_and_get_safe_files(tmp_path):
    names = ["1e8 PFU, i.t.", "OV+PBS", "OV/PBS", "../up"]
    outcome = viro_hpc.run({"experiment": {name: {} for name in names}}, tmp_path, **SMALL)
    assert set(outcome.results.values()) == set(tmp_path.glob("*.nc")) and len(outcome.results) == 4
    assert [viro_analysis.open_results(tmp_path, name).experiment for name in names] == names


def test_a_sweep_grows_whatever_its_last_bits_were(tmp_path, capsys):
    viro_hpc.run({}, tmp_path, **SMALL, q_v=np.arange(0.1, 0.45, 0.1))
    before = viro_analysis.open_results(tmp_path).virus[2].values
    viro_hpc.run({}, tmp_path, **SMALL, q_v=[0.5, 0.1, 0.2, 0.3, 0.4])
    assert "1 run to do" in capsys.readouterr().out
    assert (viro_analysis.open_results(tmp_path).virus.sel(q_v=0.3) == before).all()
