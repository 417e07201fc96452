"""A model: its parameters, kinds of cell, fields and rules."""

import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from viro_hpc.model.expressions import Expression

DEFAULT = "virotherapy"
# Every model has these, and results give their totals under these names.
STANDARD = {"u": "uninfected", "i": "infected", "v": "virus"}
# The d of each geometry's densities, which are per mm^d.
DIMENSIONS = {"plane": 2, "line": 1, "space": 3, "radial": 2, "spherical": 3, "well-mixed": 2}


class Parameter(NamedTuple):
    default: float | None  # None if it follows from others
    unit: str = ""
    meaning: str = ""
    minimum: float | None = None
    by_geometry: tuple[tuple[str, float], ...] = ()


class Movement(NamedTuple):
    """Coefficients (mm^2/h) of a random walk, of a walk down rho / K, and of one up each field."""

    motility: Expression = 0.0
    pressure: Expression = 0.0
    towards: tuple[tuple[str, Expression], ...] = ()


class Cell(NamedTuple):
    name: str
    kind: str  # uninfected, infected or other
    crowds: bool
    movement: Movement
    moves_as_set: bool  # whether the job's `movement` gives its motility and pressure
    initial: Expression

    @property
    def in_tumour(self) -> bool:
        return self.kind != "other"


class Field(NamedTuple):
    name: str
    diffusion: Expression
    change: Expression
    initial: Expression


class Rule(NamedTuple):
    """With no `cell`, things arrive. `makes` counts the cells on the right."""

    name: str
    cell: str | None
    makes: tuple[tuple[str, int], ...]
    rate: Expression
    releases: tuple[tuple[str, Expression], ...]

    @property
    def divides(self) -> bool:
        """Whether a negative rate is a rate of death."""
        return self.makes == ((self.cell, 2),)

    @property
    def changes(self) -> dict[str, int]:
        """How many cells of each kind one event adds."""
        counts = {self.cell: -1} if self.cell else {}
        for name, count in self.makes:
            counts[name] = counts.get(name, 0) + count
        return {name: count for name, count in counts.items() if count}


class Biology(NamedTuple):
    """All of a model that decides a run's numbers, given its settings."""

    cells: tuple[Cell, ...]
    fields: tuple[Field, ...]
    rules: tuple[Rule, ...]
    movements: tuple[tuple[str, Movement], ...]

    @property
    def populations(self) -> list[Cell | Field]:
        return [*self.cells, *self.fields]


@dataclass(frozen=True)
class Model:
    """`text` is JSON of the whole model, in the form of a model file that needs no other."""

    text: str = field(repr=False)
    title: str = field(compare=False)
    parameters: dict[str, Parameter] = field(compare=False, repr=False)
    biology: Biology = field(compare=False, repr=False)
    meanings: dict[str, str] = field(compare=False, repr=False)  # of cells and fields
    units: dict[str, str] = field(compare=False, repr=False)  # of their totals

    def document(self) -> dict[str, Any]:
        return dict(json.loads(self.text))

    @cached_property
    def densities(self) -> tuple[str, ...]:
        """Every cell and field, in the order of the results."""
        declared = [each.name for each in self.biology.populations]
        return tuple(dict.fromkeys([*STANDARD, *declared]))

    @cached_property
    def totals(self) -> tuple[str, ...]:
        """For each density, the name of a total. Those of u and i sum all cells of their kind."""
        return tuple(STANDARD.get(name, f"{name}_total") for name in self.densities)

    def defaults_in(self, geometry: str) -> dict[str, float | None]:
        return {
            name: dict(each.by_geometry).get(geometry, each.default)
            if each.by_geometry
            else each.default
            for name, each in self.parameters.items()
        }

    def is_cell(self, name: str) -> bool:
        return any(cell.name == name for cell in self.biology.cells)


def in_dimension(unit: str, geometry: str) -> str:
    """A unit with the geometry's d filled in."""
    return unit.replace("^d", f"^{DIMENSIONS[geometry]}".removesuffix("^1"))
