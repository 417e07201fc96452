"""Whole commands: scaling over ranks and runs, checkpoints, start-up and analysis."""

import contextlib
import io
import json
import statistics
import sys
import tempfile
from pathlib import Path

import viro_hpc
from benchmarks.kernels import Slow
from benchmarks.timing import VIRO, Row, command, medians, timing_calls
from viro_hpc.api import load
from viro_hpc.driver.recording import Recording
from viro_hpc.storage.working.writer import Writer

TINY = {"model": {"geometry": "well-mixed"}, "run": {"t_end": 1}}
_LIBRARIES = "import numpy, numba, h5py, h5netcdf, xarray, pydantic, typer"
_ANALYSE = (
    "import sys, tracemalloc, viro_analysis as a; r = a.open_results(sys.argv[1]); "
    "r.u.variable._data = r.i.variable._data = r.v.variable._data = None; a.violin; "
    "tracemalloc.start(); a.control_probabilities(r); a.violin(r); "
    "open(sys.argv[2], 'w').write(str(tracemalloc.get_traced_memory()[1] / 1e6))"
)


def viro_run(job, *options):
    """Seconds and peak memory (MB) of a job in a new folder."""
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(job, dict):
            (Path(folder) / "job.json").write_text(json.dumps(job))
            job = Path(folder) / "job.json"
        return command(*VIRO, "run", job, "-o", Path(folder) / "out", *options)


def _pairs(repeats, *measures):
    """Median seconds and memory of each measure, taking turns."""
    rounds = [[measure() for measure in measures] for _ in range(repeats)]
    return [
        tuple(map(statistics.median, zip(*each, strict=True))) for each in zip(*rounds, strict=True)
    ]


def _warm():
    viro_run("extinction", "--set", "seeds=1", "--set", "t_end=1")


def ranks(repeats):
    _warm()
    one, two = _pairs(
        repeats, *(lambda n=n: viro_run("extinction", "-n", n, "--no-report") for n in (1, 2))
    )
    yield Row(
        "extinction job: one rank's time / two ranks'",
        one[0] / two[0],
        ">= 1.85",
        f"{one[0]:.1f} s and {two[0]:.1f} s, with --no-report",
    )
    whole = viro_run("extinction", "-n", 1)
    detail = f"one rank that also makes the report, in {whole[0]:.1f} s"
    yield Row("extinction job: peak memory of a rank (MB)", whole[1], "<= 400", detail)
    forecast = sum(each.forecast()[0] for each in load("extinction", {}).experiments)
    yield Row("extinction job: forecast time / real", forecast / one[0], detail="`viro check`")


def paper(repeats):
    def whole():
        with tempfile.TemporaryDirectory() as folder:
            return command(*VIRO, "paper", "-o", folder, "-n", 2)[0]

    _warm()
    ours, twin = medians(repeats, whole, Slow({"alpha": 3500}).twin)
    yield Row(
        "`viro paper` on two ranks / one twin run",
        ours / twin,
        "<= 1",
        f"{ours:.0f} s against {twin:.0f} s",
    )


def many(repeats):
    _warm()
    for kind in ("seeds", "sweep points"):

        def tiny(runs, kind=kind):
            more = {"sweep": {"alpha": {"from": 1, "to": 4000, "count": runs}}}
            job = TINY | ({"run": {"t_end": 1, "seeds": runs}} if kind == "seeds" else more)
            return viro_run(job, "-n", 2, "--no-report")

        few, lots = _pairs(repeats, lambda: tiny(10_000), lambda: tiny(100_000))
        work = f"100,000 tiny runs ({kind}) / 10,000"
        yield Row(
            f"{work}: time",
            lots[0] / few[0],
            "<= 11",
            f"{lots[0]:.1f} s and {few[0]:.1f} s on two ranks",
        )
        yield Row(
            f"{work}: memory", lots[1] / few[1], "<= 1.2", f"{lots[1]:.0f} MB and {few[1]:.0f} MB"
        )
        yield Row(f"a tiny run ({kind}): core-ms, all included", 2 * lots[0] / 100, "<= 2")


def checkpoints(repeats):
    """Their cost is lost in the noise of a whole run, so each is timed inside a real job."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
        timing_calls(Recording, "checkpoint") as gathering,
        timing_calls(Writer, "checkpoint") as writing,
    ):
        viro_hpc.run({}, folder, ranks=1, checkpoint_every=0.05, alpha=3500, seeds=repeats)
    each = (sum(gathering) + sum(writing)) / len(writing)
    detail = f"{1e3 * each:.1f} ms each, the mean of {len(writing)} in Fig. 7 runs"
    yield Row("checkpoints at the default 30 s: cost (%)", 100 * each / 30, "<= 2", detail)


def start(repeats):
    _warm()
    for options, more in (
        (["--no-report"], ""),
        ([], ", scipy.special, jinja2, matplotlib.figure"),
    ):
        tiny, imports = medians(
            max(repeats, 5),
            lambda options=options: viro_run(TINY, *options)[0],
            lambda more=more: command(sys.executable, "-c", _LIBRARIES + more)[0],
        )
        work = f"warm tiny job, {'with' if more else 'no'} report / importing its libraries"
        yield Row(work, tiny / imports, "<= 2", f"{tiny:.2f} s against {imports:.2f} s")


def analysis(repeats):
    peaks = []
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stdout(io.StringIO()):
        folder = Path(name)
        for seeds, frames in ((100, 150), (1000, 150), (100, 15)):
            output = folder / f"{seeds}-{frames}"
            given = {
                "geometry": "line",
                "dt": 0.2,
                "L": 4,
                "field_seeds": "all",
                "fields_every": frames,
            }
            viro_hpc.run(
                {"sweep": {"movement": ["undirected", "pressure"]}},
                output,
                ranks=1,
                seeds=seeds,
                **given,
            )
            command(sys.executable, "-c", _ANALYSE, output, folder / "peak")
            peaks.append(float((folder / "peak").read_text()))
    detail = (
        f"{peaks[1]:.0f} MB against {peaks[0]:.1f} MB; reading a field would have raised an error"
    )
    yield Row("TCP and violins, ten times the runs: memory", peaks[1] / peaks[0], "<= 10.5", detail)
    yield Row("TCP and violins, ten times the fields: memory", peaks[2] / peaks[0], "<= 1.05")
