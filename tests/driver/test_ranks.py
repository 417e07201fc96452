import os
import pty
import shutil
import subprocess
from pathlib import Path

import pytest
from numba.core import codegen

import viro_hpc
from tests.commands import assert_same_results, finish, in_process, write_job
from tests.conftest import need
from viro_hpc.api import load
from viro_hpc.driver.queue import Queue
from viro_hpc.engines import cache
from viro_hpc.storage.folder import Folder
from viro_hpc.storage.inventory import Inventory

ONE_RUN = "extinction", "--set", "seeds=1", "--set", "t_end=2", "--set", "movement=pressure"


def test_the_rank_count_does_not_change_the_bits(either, job, unbroken, tmp_path, request):
    printed = either("run", job, "-o", tmp_path, "--no-report", launcher=either.ranks(3))
    assert (
        "on 3 ranks" in printed and f"storage: {request.node.callspec.params['either']}" in printed
    )
    assert "\x1b" not in printed
    assert_same_results(tmp_path, unbroken)


@pytest.mark.long
def test_the_cpus_vector_width_does_not_change_the_bits(viro, job, unbroken, tmp_path):
    env = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    viro("run", job, "-o", tmp_path, "--no-report", "-n", 1, env=env)
    assert_same_results(tmp_path, unbroken)


def test_it_starts_its_own_ranks_even_more_than_there_are_runs(either, tmp_path):
    assert "2 runs to do on 4 ranks" in either(
        "run", *ONE_RUN, "-o", tmp_path, "-n", 4, "--no-report"
    )


def test_python_starts_ranks_too(job, unbroken, tmp_path):
    outcome = viro_hpc.run(job, tmp_path, ranks=2)
    assert outcome.exit_status == 0 and outcome.results["agents"] == tmp_path / "agents.nc"
    assert_same_results(tmp_path, unbroken)


def test_one_process_does_it_all_where_there_is_no_mpi(viro, tmp_path):
    printed = viro("run", *ONE_RUN, "-o", tmp_path, "-n", 2, env={"MPI4PY_LIBMPI": "absent"})
    assert "No MPI was found" in printed and (tmp_path / "report.html").exists()


def test_bad_input_under_a_launcher_is_told_once(viro, tmp_path):
    words = "run", "extinction", "-o", tmp_path / "out", "--set", "alhpa=1"
    assert viro(*words, launcher=viro.ranks(3), status=2).count("Did you mean alpha?") == 1
    assert not (tmp_path / "out").exists()


@pytest.mark.cluster
def test_a_launcher_of_another_mpi_is_refused(viro, cluster, tmp_path):
    for ours, other in ((viro, cluster), (cluster, viro)):
        printed = ours("run", *ONE_RUN, "-o", tmp_path / "out", launcher=other.ranks(2), status=2)
        assert "rank 0 of 1" in printed and ours.mpiexec in printed
    assert not (tmp_path / "out").exists()


def test_shared_files_need_a_parallel_h5py(viro, tmp_path):
    assert "MPI build" in viro("run", *ONE_RUN, "-o", tmp_path, "--storage", "mpio", status=2)


def test_a_terminal_gets_a_bar_with_the_time_left(either, job, tmp_path):
    ours, theirs = pty.openpty()
    words = "run", job, "-o", tmp_path, "-n", 2, "--no-report"
    process, shown = either.start(*words, stdout=theirs, env={"TERM": "xterm"}), b""
    os.close(theirs)
    with open(ours, "rb", buffering=0) as terminal, pytest.raises(OSError):  # noqa: PTH123
        while True:
            shown += terminal.read(4096)
    assert process.wait() == 0 and "━" in shown.decode() and " s left" in shown.decode()


def test_the_longest_runs_go_first(tmp_path):
    job = load({"sweep": {"R_u": [1, 8, 3]}}, {})
    queue = Queue(Inventory(Folder(tmp_path), job), [0], ranks=2)
    assert [queue.take()[0][1][0] for _ in range(3)] == [1, 2, 0]


@pytest.mark.long
@pytest.mark.system
def test_ranks_compile_once_from_a_read_only_install_and_never_run_stale_code(viro, tmp_path):
    need(os.geteuid() == 0 and shutil.which("unshare"), "root, to mount the install read-only")
    site = tmp_path / "site"
    shutil.copytree(Path(viro_hpc.__file__).parent, site / "viro_hpc")
    env = {"PYTHONPATH": str(site), "VIRO_CACHE_DIR": str(tmp_path / "cache")}
    mount = f'mount --bind -o ro "{site}" "{site}" && exec "$@"'
    launcher = "unshare", "--mount", "sh", "-c", mount, "-", *viro.ranks(2)
    job = tmp_path / "job.toml"
    job.write_text('[model]\nengine = "pde"\n[run]\nt_end = 5\n')

    def run(name):
        words = "run", job, "-o", tmp_path / name, "--no-report"
        return finish(viro.start(*words, launcher=launcher, env=env), 0).count("Compiling")

    assert (run("first"), run("second")) == (1, 0)
    os.truncate(next((tmp_path / "cache").rglob("*.nbc")), 1000)
    assert run("healed") == 1
    assert_same_results(tmp_path / "healed", tmp_path / "first")
    callee = site / "viro_hpc" / "engines" / "pde" / "scheme.py"
    callee.write_text(callee.read_text().replace("(9 / 25)", "(8 / 25)"))
    assert run("edited") == 1
    with pytest.raises(AssertionError):
        assert_same_results(tmp_path / "edited", tmp_path / "first")


def test_help_and_status_import_no_numba(viro, unbroken):
    for words in (["--help"], ["status", unbroken]):
        command = [viro.python, "-X", "importtime", "-m", "viro_hpc", *words]
        imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        assert "typer" in imported and "numba" not in imported


def test_cpus_of_one_name_but_other_features_have_their_own_cache(monkeypatch):
    usual = cache._fingerprint()
    monkeypatch.setattr(codegen, "get_host_cpu_features", lambda: "+sse2,-avx")
    assert cache._fingerprint() != usual


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ("['-o', 'out', '--set', f'alpha={rank}']", "different jobs or settings"),
        ("['-o', f'out{rank}']", "different output folders"),
    ],
)
def test_ranks_with_different_orders_are_refused(viro, tmp_path, own, message):
    before = f"import os, sys; rank = os.environ['PMI_RANK']; sys.argv += {own}"
    printed = viro("run", *ONE_RUN, launcher=viro.ranks(2), before=before, cwd=tmp_path, status=2)
    assert f"ranks 0 and 1 were given {message}" in printed and not list(tmp_path.iterdir())


def test_ranks_share_the_checking_and_find_what_one_would(viro, tmp_path):
    job = {"model": {"geometry": "well-mixed"}, "run": {"t_end": 0}}
    job["sweep"] = {"q": {"from": 0, "to": 1, "count": 100}, "p": list(range(10))}
    words = "run", write_job(tmp_path, job), "--no-report", "-o"
    viro(*words, tmp_path / "shared", "--stage", "runs", launcher=viro.ranks(3))
    assert not list((tmp_path / "shared").glob("*.nc"))
    assert "0 runs to do" in in_process(*words, tmp_path / "shared", "--stage", "results")
    late = "--set", "q=[0, 1, 2, 70, 80]", "--set", "p={from=0, to=1, count=200}"
    assert "at q = 70, p = 0: " in viro(*words, tmp_path, *late, launcher=viro.ranks(3), status=2)
