"""Declared models, crowded sites and space: beside the twin, and beside hand-written kernels."""

import contextlib
import functools
import operator
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from llvmlite.binding import get_host_cpu_features

import viro_hpc
from benchmarks.kernels import Slow
from benchmarks.processes import AVX2, FORMAT_1, Simulator, release, scratch
from benchmarks.timing import VIRO, Row, command, medians
from tests.commands import assert_same_results
from tests.models import LATENT, REWRITTEN
from viro_hpc.api import load

_TARGETS = {"this CPU": {}} | ({"AVX2": AVX2} if get_host_cpu_features().get("avx512f") else {})
_FIG_7 = {"alpha": 3500}
_PAPERS = {
    "Fig. 7": (_FIG_7, 1.25),
    "plane PDE": (_FIG_7 | {"engine": "pde", "geometry": "plane"}, 1.6),
    "Fig. 8": (_FIG_7 | {"movement": "pressure"}, 1),
    "Fig. 10": (_FIG_7 | {"q_v": 0.0833, "R_v": 2.6, "seed": 5}, 1),
    "line": ({"geometry": "line"}, 1),
    "quasi-steady plane": ({"virus": "quasi-steady", "t_end": 500}, 1),
    "radial PDE": (_FIG_7 | {"engine": "pde", "dx": 0.02}, 1),
}
_IMMUNE = {"rules": "immune", "virus": "quasi-steady", "p": 0.0187337, "q": 9.34e-3}
_IMMUNE |= {"beta_tilde": 0.102, "i_0": 0.1, "R_i": 1}
_CROWDED = {"K": 1e6, "V_0": 100 * 2670**2, "t_end": 50, "draws": "fast"}
_SPHEROID = {"geometry": "space", "R_u": 1, "L": 3, "t_end": 300}


def _ratio(work, times, target):
    return Row(work, times[0] / times[1], target, "{:.3g} s against {:.3g} s".format(*times))


def released(repeats):
    """The same bits, from kernels that were written by hand for the paper's model."""
    for cpu, target in _TARGETS.items():
        with Simulator(release(FORMAT_1) | target) as old, Simulator(target) as new:
            for name, (given, least) in _PAPERS.items():
                times = medians(repeats, old.timing(given), new.timing(given))
                yield _ratio(f"{name}, {cpu}: time at {FORMAT_1} / now", times, f">= {least}")


def declared(repeats):
    for cpu, target in _TARGETS.items():
        with Simulator(target) as ours:
            for name in ("Fig. 7", "plane PDE"):
                given = _PAPERS[name][0]
                times = medians(
                    repeats, ours.timing(given | {"rules": REWRITTEN}), ours.timing(given)
                )
                yield _ratio(f"{name}, {cpu}: rules rewritten / as shipped", times, "<= 1.5")


def compiling(repeats):
    def first_run(environment, given):
        with Simulator(environment | {"VIRO_CACHE_DIR": str(scratch())}) as simulator:
            return simulator.seconds(given | {"t_end": 0})

    for name, rules in (("a latent stage", LATENT), ("immune", "immune")):
        new = functools.partial(first_run, {}, {"rules": rules})
        times = medians(repeats, new, functools.partial(first_run, release(FORMAT_1), {}))
        yield _ratio(f"compiling agents: {name} / the paper's at {FORMAT_1}", times, "<= 2")


def _beside_the_twin(name, given, least, repeats, steps):
    twin = functools.partial(Slow(given).twin, steps)
    with contextlib.ExitStack() as stack:
        simulators = [stack.enter_context(Simulator(each)) for each in _TARGETS.values()]
        ours = (each.timing(given | {"threads": 1}) for each in simulators)
        slow, *times = medians(repeats, twin, *ours)
    for cpu, fast in zip(_TARGETS, times, strict=True):
        yield _ratio(f"{name}, {cpu}: twin time / ours", (slow, fast), f">= {least}")


def immune(repeats):
    yield from _beside_the_twin("immune, 1500 h", _IMMUNE, 60, repeats, 10)


def crowded(repeats):
    yield from _beside_the_twin("K = 1e6, fast draws", _CROWDED, 40, repeats, 10)


def space(repeats):
    yield from _beside_the_twin("space, R_u = 1, L = 3, 300 h", _SPHEROID, 50, repeats, 2)
    with Simulator() as ours, Simulator() as other, ThreadPoolExecutor(2) as pool:
        one, two = (ours.timing(_SPHEROID | {"threads": count}) for count in (1, 2))
        pair = [one, other.timing(_SPHEROID | {"threads": 1})]
        *times, both = medians(repeats, one, two, lambda: max(pool.map(operator.call, pair)))
        row = _ratio("that run: one thread / two", times, ">= 1.7")
        yield row._replace(
            detail=f"{row.detail}; two whole runs at once gain {2 * times[0] / both:.2f}"
        )
        untreated = _SPHEROID | {"V_0": 0, "t_end": 100, "threads": 1}
        spare = medians(repeats, ours.timing(untreated | {"L": 10}), ours.timing(untreated))
        yield _ratio("untreated, with 36 times the sites around it: time", spare, "")
    forecast = load({}, _SPHEROID).experiments[0].forecast()[0]
    yield _ratio("that run: forecast / real", (forecast, times[0]), "")


def large(repeats):
    """The paper's tumour in space, once unbroken and once stopped half-way."""
    given = {"geometry": "space", "t_end": 100}
    viro_hpc.simulate(geometry="space", L=3, t_end=0)
    with tempfile.TemporaryDirectory() as name:
        (job := Path(name) / "job.toml").write_text('[model]\ngeometry = "space"\n')
        run = [*VIRO, "run", job, "--set", "t_end=100", "--no-report", "--threads", 1, "-o"]
        whole, peak = command(*run, Path(name) / "whole")
        stop = f"import viro_hpc; assert viro_hpc.run({{}}, {name!r} + '/cut', "
        stop += f"walltime={whole / 4}, **{given}).stopped_by"
        peaks = [peak, command(sys.executable, "-c", stop)[1]]
        peaks.append(command(*run, Path(name) / "cut", "--threads", 2)[1])
        assert_same_results(Path(name) / "cut", Path(name) / "whole")
    detail = f"{whole:.0f} s on one thread; the same bits when stopped and resumed on two"
    yield Row("66 million cells on 201³ sites, 100 h: memory (MB)", max(peaks), "<= 1000", detail)
    forecast = load({}, given).experiments[0].forecast()[0]
    yield _ratio("that run: forecast / real", (forecast, whole), "")
