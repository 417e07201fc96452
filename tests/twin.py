"""Any agent model as the manual states it: whole-array multinomial draws, every site, every step.

It shares no code with the package: Python's own parser reads the expressions, which are the
tests' own. Tests compare distributions with it, and benchmarks times.
"""

import ast
import functools
import tomllib
from pathlib import Path

import numpy as np

PAPERS = tomllib.loads(
    (Path(__file__).parent.parent / "viro_hpc/model/shipped/virotherapy.toml").read_text()
)
AXES = {"space": 3, "plane": 2, "line": 1, "well-mixed": 0}
_FUNCTIONS = {"min": np.minimum, "max": np.maximum, "exp": np.exp, "log": np.log, "sqrt": np.sqrt}


class _ComparisonsAsNumbers(ast.NodeTransformer):
    def visit_Compare(self, node):
        return ast.BinOp(self.generic_visit(node), ast.Mult(), ast.Constant(1.0))


@functools.cache
def _code(text):
    tree = _ComparisonsAsNumbers().visit(ast.parse(str(text).replace("^", "**"), mode="eval"))
    return compile(ast.fix_missing_locations(tree), "expression", "eval")


def value_of(text, known):
    with np.errstate(all="ignore"):
        return eval(_code(text), dict(_FUNCTIONS), known)


def _sides(does):
    """The cell on the left or None, and those on the right, one by one."""
    left, right = does.split("->")
    parts = [["1", *part.split()][-2:] for part in right.split("+") if part.strip()]
    return left.strip() or None, [name for count, name in parts for _ in range(int(count))]


class Twin:
    """`state` has counts of cells and densities of fields. Any leading axes are replicates.

    `settings` are those of `viro_hpc.settings`.
    """

    def __init__(self, settings, state, rng, steps=0):
        self.settings, self.state, self.rng, self.steps = dict(settings), dict(state), rng, steps
        self.model = PAPERS if settings["rules"] == "virotherapy" else settings["rules"]
        self.axes, self.dx, self.dt = AXES[settings["geometry"]], settings["dx"], settings["dt"]
        self.size, self.shape = self.dx**self.axes, state["u"].shape
        self.rules = [(*_sides(each["does"]), each) for each in self.model["rules"].values()]
        if "beta_tilde" in settings:
            release = settings["alpha"] * settings["q"]
            self.settings["beta"] = settings["beta_tilde"] * settings["q_v"] / release
        line = np.round((np.arange(self.shape[-1]) - self.shape[-1] // 2) * self.dx, 12)
        x, y, z = (line.reshape(-1, *[1] * n) if n < self.axes else 0.0 for n in range(3))
        self.settings |= {"x": x, "y": y, "z": z, "r": np.round(np.sqrt(x * x + y * y + z * z), 12)}

    def _crossings(self):
        """For each direction: the sites that have a neighbour there, and those neighbours."""
        for axis in range(self.axes):
            low = (..., slice(None, -1), *[slice(None)] * axis)
            high = (..., slice(1, None), *[slice(None)] * axis)
            yield from ((low, high), (high, low))

    def _known(self):
        cells, space = self.model["cells"], tuple(range(-self.axes, 0))
        known = self.settings | self.state | {name: self.state[name] / self.size for name in cells}
        crowd = [
            name for name, cell in cells.items() if cell["kind"] != "other" or cell.get("crowds")
        ]
        known |= {"rho": sum(known[name] for name in crowd), "t": round(self.steps * self.dt, 9)}
        known["total"] = lambda density: density.sum(axis=space, keepdims=True) * self.size
        if self.settings["virus"] == "quasi-steady":
            none, one = (self._balance_of_virus(known | {"v": v}) for v in (0.0, 1e6))
            known["v"] = 1e6 * none / (none - one)
        return known

    def _balance_of_virus(self, known):
        released = (
            value_of(amount, known) * value_of(rule["rate"], known) * known.get(cell, 1)
            for cell, _, rule in self.rules
            if (amount := rule.get("releases", {}).get("v"))
        )
        return value_of(self.model["fields"]["v"]["change"], known) + sum(released)

    def _at_sites(self, text, known):
        return np.broadcast_to(value_of(text, known), self.shape)

    def _hops(self, cell, known, chances):
        if cell["kind"] != "other" and not {"motility", "pressure"} & set(cell):
            cell = cell | self.model["movement"][self.settings["movement"]]
        slopes = [(-known["rho"] / known["K"], cell["pressure"])] if "pressure" in cell else []
        slopes += [(known[name], pull) for name, pull in cell.get("towards", {}).items()]
        slopes = [(height, self._at_sites(pull, known)) for height, pull in slopes]
        motility = self._at_sites(cell.get("motility", 0), known)
        for direction, (here, there) in enumerate(self._crossings()):
            driven = sum(c[here] * np.maximum(h[there] - h[here], 0) for h, c in slopes)
            chances[direction][here] = (motility[here] + driven) * (self.dt / self.dx**2)

    def _happen(self, after, known, times, made, rule):
        for name in made:
            after[name] += times
        for name, amount in rule.get("releases", {}).items():
            if name in after:
                after[name] = after[name] + times * (value_of(amount, known) / self.size)

    def _step_cells(self, name, after, known):
        rules, moves = [each for each in self.rules if each[0] == name], 2 * self.axes
        rates = [value_of(rule["rate"], known) for *_, rule in rules]
        chances = np.zeros((moves + len(rules), *self.shape))
        self._hops(self.model["cells"][name], known, chances)
        for place, rate in enumerate(rates, moves):
            chances[place] = np.abs(rate) * self.dt
        if not np.isfinite(acting := chances.sum(axis=0)).all():  # where there is no cell
            acting = np.nan_to_num(chances, copy=False, posinf=0).sum(axis=0)
        # Resting comes first, as NumPy stops once all cells are placed.
        shares = np.stack([1 - acting, *chances], axis=-1)
        taken = np.moveaxis(self.rng.multinomial(self.state[name], shares), -1, 0)[1:]
        for direction, (here, there) in enumerate(self._crossings()):
            after[name][here] -= taken[direction][here]
            after[name][there] += taken[direction][here]
        for (_, made, rule), rate, times in zip(rules, rates, taken[moves:], strict=True):
            after[name] -= times
            self._happen(after, known, times * (rate > 0), made, rule)

    def _stepped_field(self, name, field, known):
        density, diffusion = known[name], value_of(field.get("diffusion", 0), known)
        new = density + self.dt * value_of(field.get("change", 0), known)
        for here, there in self._crossings():
            face = diffusion
            if np.ndim(diffusion):
                own, other = (np.broadcast_to(diffusion, self.shape)[at] for at in (here, there))
                face = 2 * own * other / np.maximum(own + other, 1e-300)
            new[here] += face * (self.dt / self.dx**2) * (density[there] - density[here])
        return new

    def step(self):
        known, after = (
            self._known(),
            {name: self.state[name].copy() for name in self.model["cells"]},
        )
        for name, field in self.model["fields"].items():
            if name != "v" or self.settings["virus"] == "explicit":
                after[name] = self._stepped_field(name, field, known)
        for name in self.model["cells"]:
            self._step_cells(name, after, known)
        for _, made, rule in (each for each in self.rules if each[0] is None):
            mean = self._at_sites(rule["rate"], known) * (self.size * self.dt)
            self._happen(after, known, self.rng.poisson(mean), made, rule)
        self.state, self.steps = after, self.steps + 1


def state_in(frame, settings):
    """A twin's state, from the densities of one stored frame."""
    model = PAPERS if settings["rules"] == "virotherapy" else settings["rules"]
    size = settings["dx"] ** AXES[settings["geometry"]]
    cells = {name: np.rint(frame[name].values * size).astype(np.int64) for name in model["cells"]}
    return cells | {name: frame[name].values for name in model["fields"]}
