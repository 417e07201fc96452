import csv
import json

import pytest
from PIL import Image

from tests.commands import in_process, load, write_job
from viro_hpc.cli.running import seconds_of


def test_theory_prints_its_keys_as_json():
    theory = json.loads(in_process("theory", "--json"))
    assert theory["equilibrium"]["u"] == pytest.approx(4113.300) and theory["stable"] is True
    figures = [
        theory[key] for key in ("hopf_alpha", "infection_speed", "front_density", "tumour_speed")
    ]
    assert figures == pytest.approx([1859.341, 0.0242543, 4307.92, 0.00374999], rel=1e-5)
    assert (
        json.loads(in_process("theory", "--json", "--set", "alpha=100"))["infection_speed"] is None
    )
    assert "no infection wave exists" in in_process("theory", "--set", "alpha=100")


def test_bifurcation_writes_a_dataset_and_a_diagram(tmp_path):
    words = "bifurcation", "q_v", 0.2, 1, "-o", tmp_path, "--set", "alpha=3500", "--count", 17
    assert "Hopf point: q_v = 0.25214" in in_process(*words, "--hopf-curve", "alpha", 3000, 6000)
    assert load(tmp_path / "bifurcation.nc").period.count() == 2
    assert load(tmp_path / "hopf_curve.nc").q_v.notnull().all()
    assert Image.open(tmp_path / "bifurcation.png").width > 1000


def test_check_counts_runs_and_estimates():
    printed = in_process("check", "extinction")
    assert all(part in printed for part in ("202 runs", "190,890", "core-hours", "MB"))


def test_an_example_prints_as_a_valid_job(tmp_path):
    assert "burst-size" in in_process("example")
    assert "is valid" in in_process(
        "check", write_job(tmp_path, in_process("example", "burst-size"))
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run extintion -o OUT", "Did you mean extinction"),
        ("run extinction -o OUT --set alpha", "KEY=VALUE"),
        ("run extinction -o OUT --walltime soon", "must be like"),
        ("run extinction -o OUT --storage fast", "auto, mpio, per-rank"),
        ("run extinction -o OUT -n 0", "1 or more"),
        ("run extinction -o /dev/null/out -n 1", "cannot use"),
        ("status OUT", "holds no job"),
        ("analyse OUT", "holds no job"),
        ("example nonsense", "not a shipped job"),
        ("theory --set q=0", "greater than 0"),
        ("bifurcation D_v 1 2 -o OUT", "not a rate parameter"),
        ("animate OUT -o OUT.gif", "No such file"),
        ("submit extinction -o OUT --time never", "Slurm limit"),
    ],
)
def test_a_mistake_exits_2_and_makes_nothing(tmp_path, words, message):
    assert message in in_process(*words.replace("OUT", str(tmp_path / "out")).split(), status=2)
    assert not list(tmp_path.iterdir())


def test_a_huge_job_is_refused_under_a_memory_cap(viro, tmp_path):
    capped = "sh", "-c", 'ulimit -v 1000000; exec "$@"', "-"
    words = "run", "extinction", "-o", tmp_path, "--set", "dx=1e-5"
    assert "past the limit" in viro(
        *words, launcher=capped, env={"OPENBLAS_NUM_THREADS": "1"}, status=2
    )


def test_durations():
    spellings = {"90": 90, "1.5m": 90, "2 h": 7200, "01:30": 90, "1-00:00:10": 86_410}
    assert {text: seconds_of(text) for text in spellings} == spellings


def test_a_failed_run_gives_status_1_and_is_listed(viro, tmp_path):
    job = {"injection": {"time": 1, "density": 1}, "sweep": {"injection.density": [1, 3e9]}}
    job["grid"] = {"dt": 0.02}
    words = "run", write_job(tmp_path, job), "-o", tmp_path / "out", "--set", "t_end=3", "-n", 2
    assert "rests on 1 of 2 runs: 1 failed" in viro(*words, status=1)
    status = json.loads(viro("status", tmp_path / "out", "--json"))
    assert (status["done"], status["failed"]) == (1, 1) and "Use dt" in status["failures"][0]


@pytest.mark.parametrize("geometry", ["plane", "radial"])
def test_an_animation_has_a_picture_for_each_frame(tmp_path, geometry):
    job = {"model": {"engine": "pde", "geometry": geometry}, "sweep": {"alpha": [1, 3500]}}
    given = "--set", "t_end=40", "--set", "fields_every=10", "--no-report", "-n", 1
    in_process("run", write_job(tmp_path, job), "-o", tmp_path, *given)
    words = "animate", tmp_path / "results.nc", "-o", tmp_path / "run.gif", "--at"
    in_process(*words, "alpha=3500")
    assert Image.open(tmp_path / "run.gif").n_frames == 5
    assert "was not stored" in in_process(*words, "alpha=7", status=2)


@pytest.mark.long
def test_the_paper_in_reduced_form_shares_its_runs(viro, tmp_path):
    words = "paper", "-o", tmp_path, "--reduced", "-n", 2
    assert "Finished" in viro(*words, "--figure", 11)
    assert [path.name for path in tmp_path.glob("figures/*.png")] == ["fig11.png"]
    printed = viro(*words)
    assert (
        "Resuming: 57 done before" in printed
        and "cannot be judged" not in (tmp_path / "report.html").read_text()
    )
    assert (
        len(list(tmp_path.glob("figures/*.png"))) == len(list(tmp_path.glob("figures/*.pdf"))) == 13
    )
    claims = list(csv.DictReader((tmp_path / "claims.csv").read_text("utf-8-sig").splitlines()))
    assert len(claims) == 57 and "Table 2" in {claim["source"] for claim in claims}
    assert printed.count("Does not hold") == sum(claim["agrees"] == "NO" for claim in claims) > 0
