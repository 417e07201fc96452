"""The engines on one core, beside other ways of computing the same thing."""

import functools
import sys

import numpy as np

import viro_hpc
from benchmarks import baselines
from benchmarks.timing import Row, command, medians, seconds
from tests.twin import Twin

_STEPS = 75_000
_STRETCHES = [75 + 150 * place for place in range(10)]  # h: the middles of ten equal parts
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

    def __init__(self, given):
        self.settings = own = viro_hpc.settings(**given)
        run = viro_hpc.simulate(fields_at=_STRETCHES, **given)
        self.cells = np.rint(np.stack([run.u, run.i], 1) * own["dx"] ** 2).astype(np.int64)
        self.virus, self.pressure = run.v.values, own["movement"] == "pressure"
        self.motility = own["D_P" if self.pressure else "D_U"]

    def twin(self, steps=30):
        shared = {key: self.settings[key] for key in ("p", "q", "K", "q_v", "alpha", "beta", "D_v")}
        total = 0
        for cells, virus in zip(self.cells, self.virus, strict=True):
            generator = np.random.default_rng(1)
            twin = Twin(
                *cells.copy(), virus, generator, 2, self.pressure, D=self.motility, **shared
            )
            total += sum(seconds(twin.step) for _ in range(steps))
        return total / (steps * len(_STRETCHES)) * _STEPS

    def per_site(self, steps=60):
        own = self.settings
        dt, area = own["dt"], own["dx"] ** 2
        cell_rates = self.motility * dt / area, own["K"] * area, dt * own["p"]
        rates = (*cell_rates, dt * own["beta"] / own["K"], dt * own["q"])
        rates += own["D_v"] * dt / area, dt * own["q_v"], own["alpha"] / area
        total = 0
        for cells, virus in zip(self.cells, self.virus, strict=True):
            state = np.pad(cells, ((0, 0), (1, 1), (1, 1))), np.pad(virus, 1)
            work = functools.partial(baselines.per_site_steps, *state, rates, self.pressure, steps)
            total += seconds(work)
        return total / (steps * len(_STRETCHES)) * _STEPS

    def stencil(self, steps=5000):
        virus = np.ones(np.add(self.virus.shape[1:], 2))
        return seconds(lambda: baselines.stencil_steps(virus, 0.02, 3e-3, steps)) / steps * _STEPS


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

    from viro_hpc.engines.abm import kernels as agent_kernels
    from viro_hpc.engines.pde import kernels as continuum_kernels

    for engine, module in (("abm", agent_kernels), ("pde", continuum_kernels)):
        viro_hpc.simulate(engine=engine, t_end=1)
        kernel = module.advance
        fresh = numba.jit(**kernel.targetoptions)(kernel.py_func)  # cached code cannot be inspected
        fresh.compile(kernel.signatures[0])
        code = fresh.inspect_asm(kernel.signatures[0])
        packed = sum(code.count(name) for name in ("mulps", "mulpd", "fmul\tv"))
        detail = f"{code.count('%zmm')} uses of 512-bit registers; {code.count('vfmadd')} fused"
        yield Row(f"{engine} kernel: packed multiplications", packed, ">= 1", detail)
