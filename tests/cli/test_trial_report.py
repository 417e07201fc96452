import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from tests.commands import in_process, write_job

MIXED = {"engine": "pde", "geometry": "well-mixed", "u_0": 0.2, "V_0": 0, "t_end": 240}
COHORT = {"count": 6, "p": {"from": 0.004, "to": 0.02}}


@pytest.fixture
def no_pictures(monkeypatch):
    """Rendering takes most of a report's time."""
    monkeypatch.setattr(Figure, "savefig", lambda figure, path: path.write_bytes(b""))


def run(folder, arms, **tables):
    job = {"sample": COHORT, "experiment": arms} | tables
    return in_process("run", write_job(folder, job), "-o", folder / "out", "-n", 1)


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


def test_an_arm_that_ends_first_is_censored_and_arms_are_compared_up_to_then(tmp_path, no_pictures):
    arms = {"short": MIXED | {"t_end": 100.5}, "Sham 1": MIXED}
    printed, folder = run(tmp_path, arms), tmp_path / "out/analysis/trial"
    assert "Against Sham 1" in printed and "compared up to 100 h" in printed
    runs = pd.read_csv(folder / "responses.csv")
    exact, end = (
        np.log(0.4 / 0.6 / (0.2 / 0.8)) / runs.p,
        runs.arm.map({name: each["t_end"] for name, each in arms.items()}),
    )
    assert list(runs.time_to_progression) == pytest.approx(list(np.minimum(exact, end)), rel=2e-3)
    assert list(runs.progressed) == list(exact < end) and 0 < runs.progressed.sum() < len(runs)
    assert list(pd.read_csv(folder / "differences.csv").difference) == pytest.approx(
        [0] * 4, abs=1e-6
    )


def test_a_threshold_that_tells_nothing_is_named_and_can_be_replaced(tmp_path, no_pictures):
    printed = run(tmp_path, {"a": MIXED, "b": MIXED}, report={"progression_size": 1e9})
    assert "no tumour of either arm progresses by 240 h" in printed
    assert "<td>none progress</td>" in (tmp_path / "out/report.html").read_text()
    assert "At most 17%" in in_process(
        "analyse", tmp_path / "out", "--set", "report.progression=4.7"
    )
    later = "--set", "report.progression=1.5", "--set", "report.response_from=20 days"
    printed = in_process("analyse", tmp_path / "out", *later)
    assert "needs a response_from of at most 240 h" in printed and "Against" not in printed


def test_a_cohort_on_one_seed_is_warned_of_before_and_after(tmp_path, no_pictures):
    agents = MIXED | {"engine": "abm", "K": 200, "t_end": 60}
    arms = {"PBS": agents, "cure": agents | {"injection": [{"dose": 1e6}]}}
    printed = run(tmp_path, arms, report={"progression_size": 10})
    before, after = printed.split("Finished in")
    assert "own_seeds = true" in before and "own_seeds = true" in after
    assert "In 12 runs the tumour has progressed at the start" in after
    assert "<th>Tumour control</th>" in (tmp_path / "out/report.html").read_text()
