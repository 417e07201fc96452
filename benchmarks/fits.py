"""Fitting: whether its intervals are honest, and where its time goes."""

import contextlib
import functools
import io
import itertools
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.timing import VIRO, Row, command, medians, seconds, timing_calls
from tests import simulated
from tests.simulated import MIXED, TRUTH, around, curves, fit_job, write_table
from viro_hpc.engines.threads import Threads
from viro_hpc.search.runner import Runner

_DATA_SETS = 100
_RADIAL = {"engine": "pde", "p": 0.0187, "q": 0.0417, "beta": 7e-4, "D_U": 1.88e-4}


def _fitted(job: dict[str, Any]) -> Any:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        return simulated.fitted(job, folder)


def coverage(repeats: int) -> Iterator[Row]:
    truth, free = curves(MIXED | TRUTH), around(TRUTH, ["p", "u_0", "beta", "q"])
    designs = {"one curve a group": {}, "four animals a group": {"animals": 4, "between": 0.2}}
    with tempfile.TemporaryDirectory() as folder:
        for name, design in designs.items():
            held = []
            for seed in range(_DATA_SETS):
                table = write_table(Path(folder) / "data.csv", truth, seed, **design)
                held.append(simulated.holds(_fitted(fit_job(table, MIXED | TRUTH, free)), TRUTH))
            each = ", ".join(
                f"{n} {share:.2f}" for n, share in zip(free, np.mean(held, 0), strict=True)
            )
            detail = f"{_DATA_SETS} data sets: {each}"
            yield Row(
                f"95% intervals that hold the truth, {name}", np.mean(held), ">= 0.92", detail
            )


def _by_scipy(
    runner: Runner, method: str, experiment: Any, values: Any, seed: int, times: Any, reduce: Any
) -> Any:
    """The same equations written by hand, with no checking of settings."""
    p, u_0, beta, q, alpha = (values[name] for name in TRUTH)
    capacity, clearance = MIXED["K"], experiment.first.parameters["q_v"]

    def slopes(time: float, state: Any) -> list[float]:
        u, i, v = state.tolist()
        infection = beta * u * v
        return [p * u * (1 - u - i) - infection, infection - q * i, alpha * q * i - clearance * v]

    doses = [0, 48, 96] if experiment.first.injection else []
    state, burden, runner.runs = np.array([u_0, 0, 0]), np.full(times.size, u_0), runner.runs + 1
    for start, end in itertools.pairwise([*(doses or [0]), times[-1]]):
        state[2] += 3e9 / capacity * bool(doses)
        own = (times > start) & (times <= end)
        wanted = np.union1d(times[own], [end])
        path = solve_ivp(slopes, (start, end), state, method, wanted, rtol=1e-5, atol=1e-10).y
        burden[own], state = path[:2, : own.sum()].sum(0), path[:, -1]
    return burden * capacity


def _share_in_kernels(job: dict[str, Any]) -> tuple[float, float]:
    with timing_calls(Threads, "call") as spent:
        total = seconds(lambda: _fitted(job))
    return sum(spent) / total, total


def fitting(repeats: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        table = write_table(Path(name) / "mixed.csv", curves(MIXED | TRUTH), 1)
        job, fits = fit_job(table, MIXED, around(TRUTH, TRUTH), starts=4), {}

        def timed(method: str) -> float:
            solver = functools.partialmethod(_by_scipy, method)
            with (
                mock.patch.object(Runner, "_fresh", solver) if method else contextlib.nullcontext()
            ):
                return seconds(lambda: fits.update({method: _fitted(job)}))

        timed("")
        ours, *theirs = medians(
            repeats, *(functools.partial(timed, e) for e in ("", "RK45", "LSODA"))
        )
        for method, spent in zip(("RK45", "LSODA"), theirs, strict=True):
            detail = (
                f"{ours:.1f} s for {fits[''].runs:,} runs, against {spent:.1f} s for "
                f"{fits[method].runs:,}"
            )
            detail += f"; deviances {fits[''].deviance:.1f} and {fits[method].deviance:.1f}"
            yield Row(
                f"five parameters, well mixed: solve_ivp ({method}) time / ours",
                spent / ours,
                ">= 5",
                detail,
            )


def _radial(dx: float, folder: Path, repeats: int) -> Iterator[Row]:
    arms, settings = {"PBS": {"V_0": 0}, "virus": {}}, _RADIAL | {"dx": dx}
    table = write_table(folder / "radial.csv", curves(settings, arms), 1, noise=0.03)
    free = around(_RADIAL, ["p", "q", "beta"], 4)
    job, name = fit_job(table, settings, free, arms, starts=8, draws=100), f"radial fit, dx = {dx}"
    share, total = _share_in_kernels(job)
    yield Row(f"{name}: share of its time in kernels", share, ">= 0.7", f"of {total:.0f} s")
    (path := folder / "job.json").write_text(json.dumps(job))
    outputs = (folder / str(number) for number in itertools.count())

    def launch(ranks: int) -> float:
        return command(*VIRO, "fit", path, "-o", next(outputs), "-n", ranks, "--no-report")[0]

    one, two = medians(repeats, lambda: launch(1), lambda: launch(2))
    yield Row(
        f"{name}: one rank's time / two ranks'", one / two, ">= 1.7", f"{one:.1f} s and {two:.1f} s"
    )


def radial(repeats: int) -> Iterator[Row]:
    for dx in (0.1, 0.04):
        with tempfile.TemporaryDirectory() as folder:
            yield from _radial(dx, Path(folder), repeats)
