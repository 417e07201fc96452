"""The engines on one core, beside other ways of computing the same thing."""

import functools
import sys

import numpy as np

import viro_hpc
from benchmarks import baselines
from benchmarks.timing import Row, command, medians, seconds
from tests.twin import Twin, state_in

_CASES = {
    "Fig. 7": ({"alpha": 3500}, 200),
    "Fig. 8": ({"alpha": 3500, "movement": "pressure"}, 200),
    "alpha = 580, undirected": ({}, 100),
    "alpha = 580, pressure": ({"movement": "pressure"}, 100),
    "untreated, undirected": ({"V_0": 0}, 100),
    "untreated, pressure": ({"V_0": 0, "movement": "pressure"}, 100),
}


class Slow:
    """The baselines, timed on short stretches that start from states of the real run."""

    def __init__(self, given, stretches=10):
        self.settings = own = viro_hpc.settings(**given)
        self.steps = round(own["t_end"] / own["dt"])
        middles = (np.arange(stretches) + 0.5) * own["t_end"] / stretches
        run = viro_hpc.simulate(fields_at=middles, **given)
        self.states = {at: state_in(run.sel(frame=at), own) for at in run.frame.values.tolist()}

    def twin(self, steps=30):
        total = 0
        for time, state in self.states.items():
            taken = round(time / self.settings["dt"])
            twin = Twin(self.settings, state, np.random.default_rng(1), taken)
            total += sum(seconds(twin.step) for _ in range(steps))
        return total / (steps * len(self.states)) * self.steps

    def per_site(self, steps=60):
        own = self.settings
        dt, area, pressure = own["dt"], own["dx"] ** 2, own["movement"] == "pressure"
        cell_rates = own["D_P" if pressure else "D_U"] * dt / area, own["K"] * area, dt * own["p"]
        rates = (*cell_rates, dt * own["beta"] / own["K"], dt * own["q"])
        rates += own["D_v"] * dt / area, dt * own["q_v"], own["alpha"] / area
        total = 0
        for each in self.states.values():
            state = np.stack([np.pad(each[name], 1) for name in "ui"]), np.pad(each["v"], 1)
            work = functools.partial(baselines.per_site_steps, *state, rates, pressure, steps)
            total += seconds(work)
        return total / (steps * len(self.states)) * self.steps

    def stencil(self, steps=5000):
        virus = np.ones(np.add(next(iter(self.states.values()))["v"].shape, 2))
        taken = seconds(lambda: baselines.stencil_steps(virus, 0.02, 3e-3, steps))
        return taken / steps * self.steps


def _simulating(**given):
    return lambda: seconds(lambda: viro_hpc.simulate(**given))


def agents(repeats):
    for name, (given, target) in _CASES.items():
        slow = Slow(given)
        slow.per_site(1), slow.stencil(1)
        fast, twin, per_site, stencil = medians(
            repeats, _simulating(**given), slow.twin, slow.per_site, slow.stencil
        )
        detail = (
            f"{fast:.2f} s against {twin:.0f} s; {per_site / fast:.0f} times as fast as per-site "
            f"draws ({per_site:.0f} s); {fast / stencil:.1f} times the stencil ({stencil:.2f} s)"
        )
        yield Row(f"agents, {name}: twin time / ours", twin / fast, f">= {target}", detail)


def continuum(repeats):
    """py-pde gets each explicit solver at its longest step, of 1 / n h, that is accurate enough."""
    given = {"engine": "pde", "geometry": "plane", "alpha": 3500}
    limit = viro_hpc.simulate(dt=0.1, fields_at=[0], **given)
    names = ["uninfected", "infected", "virus"]
    wanted, start = limit[names].to_dataarray().values.T[1:], np.stack([limit[k][0] for k in "uiv"])
    candidates = {}
    for solver, counts in (
        ("RungeKuttaSolver", (2, 3, 4)),
        ("AdamsBashforthSolver", (8, 9, 12)),
        ("EulerSolver", (5, 20)),
    ):
        for count in counts:
            run = baselines.py_pde_run(viro_hpc.settings(**given), start, solver, 1 / count)
            with np.errstate(all="ignore"):
                if all(np.abs(run(n) / wanted[:n] - 1).max() <= 0.005 for n in (100, 1500)):
                    candidates[f"{solver}, dt = 1/{count} h"] = run
                    break
    best = min(candidates, key=lambda name: seconds(lambda: candidates[name](200)))
    error = np.abs(viro_hpc.simulate(**given)[names].to_dataarray().values.T[1:] / wanted - 1).max()
    fast, slow = medians(
        repeats, _simulating(**given), lambda: seconds(lambda: candidates[best](1500))
    )
    detail = f"{fast:.2f} s, with totals within {error:.2%}, against {slow:.1f} s ({best})"
    yield Row("plane U3: py-pde time / ours", slow / fast, ">= 10", detail)


def _traced_megabytes(given):
    """The arrays that a run allocates, whether or not it touches them."""
    import tracemalloc

    tracemalloc.start()
    viro_hpc.simulate(**given, t_end=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def size(repeats):
    scale, usual = 10**0.5, {"alpha": 3500}
    empty = usual | {"L": 10 * scale}
    large = empty | {"R_u": 2.6 * scale, "R_v": 0.5 * scale}
    viro_hpc.simulate(t_end=1)
    base, wide, big = medians(
        3 * repeats, *(_simulating(**given) for given in (usual, empty, large))
    )
    yield Row(
        "ten times the empty area: time",
        wide / base,
        "<= 1.3",
        f"{wide:.2f} s against {base:.2f} s",
    )
    yield Row("a tumour of ten times the area: time", big / base, "<= 13", f"{big:.1f} s")
    small, great = _traced_megabytes(usual), _traced_megabytes(large)
    peak = command(sys.executable, "-c", f"import viro_hpc; viro_hpc.simulate(**{large})")[1]
    detail = f"{great:.0f} MB against {small:.0f} MB allocated; its process peaks at {peak:.0f} MB"
    yield Row("a tumour of ten times the area: memory", great / small, "<= 10", detail)


def vectors(repeats):
    """Whether the generated code works on packed vectors, and never fuses a multiply and an add."""
    import numba

    from viro_hpc.api import load
    from viro_hpc.engines.abm import engine as of_agents
    from viro_hpc.engines.pde import engine as of_continuum

    for engine, module in (("abm", of_agents), ("pde", of_continuum)):
        viro_hpc.simulate(engine=engine, t_end=1)
        kernel = module.kernel_for(*load({}, {"engine": engine}).experiments[0].survey.kernels).func
        fresh = numba.jit(**kernel.targetoptions)(kernel.py_func)  # cached code cannot be inspected
        fresh.compile(kernel.signatures[0])
        code = fresh.inspect_asm(kernel.signatures[0])
        packed = sum(code.count(name) for name in ("mulps", "mulpd", "fmul\tv"))
        detail = f"{code.count('%zmm')} uses of 512-bit registers; {code.count('vfmadd')} fused"
        yield Row(f"{engine} kernel: packed multiplications", packed, ">= 1", detail)
