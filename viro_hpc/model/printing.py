"""An expression as text, with only the brackets that it needs."""

from viro_hpc.model.expressions import COMPARISONS, Expression, Operation, Renderer

_BINDING = {**dict.fromkeys(COMPARISONS, 0), "+": 1, "-": 1, "*": 2, "/": 2, "negative": 2, "^": 3}
_TIGHTEST = 4


def _within(part: tuple[str, int], binding: int) -> str:
    return part[0] if part[1] >= binding else f"({part[0]})"


class _Text(Renderer[tuple[str, int]]):
    """Gives the text, and how tightly it binds."""

    def number(self, value: float) -> tuple[str, int]:
        return repr(value).removesuffix(".0"), _BINDING["negative"] if value < 0 else _TIGHTEST

    def name(self, name: str) -> tuple[str, int]:
        return name, _TIGHTEST

    def operation(self, operation: Operation, operands: list[tuple[str, int]]) -> tuple[str, int]:
        sign, binding = operation.name, _BINDING.get(operation.name)
        if binding is None:
            return f"{sign}({', '.join(text for text, _ in operands)})", _TIGHTEST
        if sign == "negative":
            return f"-{_within(operands[0], binding)}", binding
        left = _within(operands[0], binding + (sign in (*COMPARISONS, "^")))
        right = _within(operands[1], binding + (sign not in "+*"))
        return (f"{left}^{right}" if sign == "^" else f"{left} {sign} {right}"), binding


def text_of(expression: Expression) -> str:
    return _Text().render(expression)[0]
