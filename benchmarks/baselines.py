"""What a competent user would write instead: per-site draws in Numba, and py-pde."""

import numba
import numpy as np


@numba.njit(fastmath=True)
def stencil(virus, after, spread, clearance):
    """The virus step alone, in double precision, on an array with a one-site rim."""
    virus[0], virus[-1] = virus[1], virus[-2]
    virus[:, 0], virus[:, -1] = virus[:, 1], virus[:, -2]
    for y in range(1, virus.shape[0] - 1):
        below, row, above, new = virus[y - 1], virus[y], virus[y + 1], after[y]
        for x in range(row.size - 2):
            around = row[x] + row[x + 2] + below[x + 1] + above[x + 1]
            new[x + 1] = row[x + 1] * (1 - clearance - 4 * spread) + spread * around


@numba.njit
def stencil_steps(virus, spread, clearance, steps):
    after = virus.copy()
    for _ in range(steps):
        stencil(virus, after, spread, clearance)
        virus, after = after, virus


@numba.njit
def _action(chances, total):
    pick, action = np.random.random() * total, 0
    while action < chances.size - 1 and pick >= chances[action]:
        pick -= chances[action]
        action += 1
    return action


@numba.njit
def per_site_steps(cells, virus, rates, pressure, steps):
    """One binomial draw for each kind of cell at each occupied site. Arrays have a one-site rim."""
    move, capacity, growth, infection, lysis, spread, clearance, burst = rates
    after, chances, last = virus.copy(), np.empty(6), virus.shape[0] - 1
    for _ in range(steps):
        stencil(virus, after, spread, clearance)
        before, total = cells.copy(), cells[0] + cells[1]
        for y in range(1, last):
            for x in range(1, last):
                if total[y, x] == 0:
                    continue
                places = ((y, x - 1), (y, x + 1), (y - 1, x), (y + 1, x))
                for way, (row, column) in enumerate(places):
                    push = max(total[y, x] - total[row, column], 0) / capacity if pressure else 1
                    chances[way] = move * push * (0 < row < last and 0 < column < last)
                net = growth * (1 - total[y, x] / capacity)
                for kind in range(2):
                    chances[4] = 0 if kind else abs(net)
                    chances[5] = lysis if kind else infection * virus[y, x]
                    chance = chances.sum()
                    for _ in range(np.random.binomial(before[kind, y, x], chance)):
                        action = _action(chances, chance)
                        cells[kind, y, x] += 1 if action == 4 and net > 0 else -1
                        if action < 4:
                            cells[kind, places[action][0], places[action][1]] += 1
                        elif action == 5 and kind:
                            after[y, x] += burst
                        elif action == 5:
                            cells[1, y, x] += 1
        virus, after = after, virus


def py_pde_run(settings, fields, solver, dt):
    """A compiled py-pde run of U3 in the plane: a function that gives hourly totals."""
    import pde

    size = fields.shape[-1]
    grid = pde.CartesianGrid([[-size * settings["dx"] / 2, size * settings["dx"] / 2]] * 2, size)
    start = pde.FieldCollection([pde.ScalarField(grid, field) for field in fields])
    equations = {
        "u": "{D_U} * laplace(u) + {p} * u * (1 - (u + w) / {K}) - {beta} / {K} * u * v",
        "w": "{D_U} * laplace(w) + {beta} / {K} * u * v - {q} * w",
        "v": "{D_v} * laplace(v) + {alpha} * {q} * w - {q_v} * v",
    }
    system = pde.PDE({k: e.format(**settings) for k, e in equations.items()}, bc={"derivative": 0})
    method = getattr(pde.solvers, solver)(system, backend="numba")

    def run(hours):
        state, totals = start.copy(), []
        for hour in range(hours):
            advance(state, hour, hour + 1)
            totals.append([field.integral for field in state])
        return np.array(totals)

    advance = method.make_stepper(start.copy(), dt)
    return run
