"""A model for people to read: its rules, its equations and its parameters."""

from typing import NamedTuple

from viro_hpc.model.declaration import Cell, Model, Parameter, Rule
from viro_hpc.model.expressions import Expression, mentions, negative, over, sum_of, times
from viro_hpc.model.printing import text_of
from viro_hpc.model.system import System


class Table(NamedTuple):
    caption: str
    header: list[str]
    rows: list[list[str]]


def _of(operator: str, operand: Expression) -> str:
    """It is printed as if it were a name."""
    return f"{operator}({text_of(operand)})"


def _transport(system: System, cell: Cell) -> list[Expression]:
    moves, spread = cell.movement, times(cell.movement.motility, _of("lap", cell.name))
    if mentions(moves.motility, system.local):
        spread = _of("lap", times(moves.motility, cell.name))
    slopes = [("rho", over(moves.pressure, "K"))] if moves.pressure != 0 else []
    drifts = [
        _of("div", times(times(pull, cell.name), _of("grad", name)))
        for name, pull in (*slopes, *moves.towards)
    ]
    return [spread, *drifts[: len(slopes)], *map(negative, drifts[len(slopes) :])]


def equations(system: System) -> list[str]:
    """The continuum limit. lap is the Laplacian."""
    transport = {cell.name: _transport(system, cell) for cell in system.cells}
    for name, diffusion, *_ in system.fields:
        varying = _of("div", times(diffusion, _of("grad", name)))
        uniform = times(diffusion, _of("lap", name))
        transport[name] = [varying if mentions(diffusion, system.local) else uniform]
    lines = [
        f"d{name}/dt = {text_of(sum_of([*terms, *system.reactions(name)]))}".replace("+ -", "- ")
        for name, terms in transport.items()
    ]
    steady = [] if system.steady is None else [f"v = {text_of(system.steady)}"]
    return [*lines, *steady, f"rho = {' + '.join(system.crowd)}"]


def _rule(rule: Rule) -> list[str]:
    right = " + ".join(name if count == 1 else f"{count} {name}" for name, count in rule.makes)
    releases = ", ".join(f"{name}: {text_of(amount)}" for name, amount in rule.releases)
    return [rule.name, f"{rule.cell or ''} -> {right}".strip(), text_of(rule.rate), releases]


def default_of(parameter: Parameter) -> str:
    special = (f"{value:.6g} ({geometry})" for geometry, value in parameter.by_geometry)
    usual = "beta alpha q / q_v" if parameter.default is None else f"{parameter.default:.6g}"
    return ", ".join([usual, *special])


def tables(model: Model) -> list[Table]:
    densities = [
        [
            each.name,
            f"{each.kind} cell" if isinstance(each, Cell) else "field",
            model.meanings[each.name],
            "as the job sets" if each.initial == each.name else text_of(each.initial),
        ]
        for each in model.biology.populations
    ]
    parameters = [
        [name, default_of(each), each.unit, each.meaning] for name, each in model.parameters.items()
    ]
    return [
        Table("Cells and fields", ["Name", "Kind", "Meaning", "At the start"], densities),
        Table(
            "Rules. A rate is per cell and hour; with no cell on the left, per mm^d and hour.",
            ["Name", "Does", "Rate", "Releases"],
            list(map(_rule, model.biology.rules)),
        ),
        Table("Parameters", ["Name", "Default", "Unit", "Meaning"], parameters),
    ]
