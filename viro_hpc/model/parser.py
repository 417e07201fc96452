"""From the text of an expression to its tree. Anything outside the grammar is refused by name."""

import functools
import math
import re

from viro_hpc.errors import InputError, brief, require, suggestion
from viro_hpc.model import limits
from viro_hpc.model.arithmetic import evaluate
from viro_hpc.model.expressions import (
    COMPARISONS,
    FUNCTIONS,
    Expression,
    apply,
    names_in,
    negative,
    parts_of,
    product_of,
    total_of,
)
from viro_hpc.model.printing import text_of

NAME = r"[^\W\d_]\w*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|{NAME}|\*\*|[<>=!]=|//|&&|\|\||\S")
_BOTH = "Multiply two comparisons for 'and', and take their max for 'or'."
_CHOICE = "Multiply by a comparison, as in k * (t > 100)."
_CURES = {
    **dict.fromkeys(["and", "or", "&", "&&", "|", "||"], _BOTH),
    **dict.fromkeys(["if", "?"], _CHOICE),
    **dict.fromkeys("\N{MULTIPLICATION SIGN}\N{MIDDLE DOT}\N{DOT OPERATOR}", "Write * instead."),
    **dict.fromkeys("[]{}", "Use round brackets."),
    ",": "Write a decimal point, and no thousands separator.",
    "=": "Write == to compare.",
}
_GRAMMAR = f"Use numbers, names, + - * / ^, comparisons, total(NAME) and {', '.join(FUNCTIONS)}."


class _Parser:
    """One method for each level of precedence, from the loosest."""

    def __init__(self, text: str) -> None:
        self._tokens = ["", *reversed(_TOKEN.findall(text))]
        self._depth = 0

    def _take(self, *wanted: str) -> str | None:
        return self._tokens.pop() if self._tokens[-1] in wanted else None

    def _unexpected(self, after_operand: bool) -> InputError:
        token = self._tokens[-1]
        if not token:
            return InputError("it ends too early." + after_operand * " A ) is missing.")
        if after_operand and token not in _CURES and re.fullmatch(rf"{_NUMBER}|{NAME}|\(", token):
            return InputError(f"an operator is missing before {brief(token)}. Write * to multiply.")
        return InputError(f"{brief(token)} is not allowed there. {_CURES.get(token, _GRAMMAR)}")

    def _close(self, token: str) -> None:
        if self._take(token) is None:
            raise self._unexpected(after_operand=True)

    def whole(self) -> Expression:
        tree = self._comparison()
        self._close("")
        return tree

    def _comparison(self) -> Expression:
        """0 < x < 1 holds where both of its comparisons do."""
        left, links = self._sum(), []
        while sign := self._take(*COMPARISONS):
            links.append(apply(sign, left, left := self._sum()))
        return product_of(links) if links else left

    def _sum(self) -> Expression:
        tree = self._product()
        while sign := self._take("+", "-"):
            tree = apply(sign, tree, self._product())
        return tree

    def _product(self) -> Expression:
        tree = self._power()
        while sign := self._take("*", "/"):
            tree = apply(sign, tree, self._power())
        return tree

    def _power(self) -> Expression:
        self._depth += 1
        require(self._depth, limits.NESTING, "levels of nesting", "Simplify it.")
        if sign := self._take("+", "-"):
            tree = self._power() if sign == "+" else negative(self._power())
        else:
            tree = self._operand()
            if self._take("^", "**"):
                tree = apply("^", tree, self._power())
        self._depth -= 1
        return tree

    def _operand(self) -> Expression:
        if self._take("("):
            tree = self._comparison()
            self._close(")")
            return tree
        if re.fullmatch(_NUMBER, self._tokens[-1]):
            if not math.isfinite(number := float(token := self._tokens.pop())):
                raise InputError(f"the constant {token[:40]} is not finite.")
            return number
        if not re.fullmatch(NAME, self._tokens[-1]):
            raise self._unexpected(after_operand=False)
        name = self._tokens.pop()
        if name.lower() in ("inf", "infinity", "nan"):
            raise InputError(f"the constant {name} is not finite.")
        if self._take("("):
            return self._call(name)
        if name in (*FUNCTIONS, "total"):
            raise InputError(f"{name} is a function. Write {name}(...).")
        return name

    def _call(self, name: str) -> Expression:
        if name not in (*FUNCTIONS, "total"):
            hint = "Write log." if name == "ln" else suggestion(name, (*FUNCTIONS, "total"))
            raise InputError(f"{name[:60]} is not a function. {hint} To multiply, write *.")
        operands = [self._comparison()]
        while self._take(","):
            operands.append(self._comparison())
        self._close(")")
        if name in ("min", "max"):
            if len(operands) < 2:
                raise InputError(f"{name} takes two or more values.")
            return functools.reduce(functools.partial(apply, name), operands)
        if len(operands) > 1:
            raise InputError(f"{name} takes one value.")
        if name != "total":
            return apply(name, operands[0])
        if not isinstance(operands[0], str):
            raise InputError("total takes the name of one cell or field, as in total(i).")
        return total_of(operands[0])


def parse(text: str) -> Expression:
    """The tree of an expression. Its names are not looked up here."""
    require(len(text), limits.CHARACTERS, "characters", "Simplify it.")
    tree = _Parser(text.replace("\N{MINUS SIGN}", "-")).whole()
    parts = parts_of(tree)
    require(len(parts), limits.PARTS, "numbers, names and operators", "Simplify it.")
    for part in reversed(parts):
        if not names_in(part) and not math.isfinite(evaluate(part, {})):
            raise InputError(f"the constant {text_of(part)[:60]} is not finite.")
        if isinstance(part, tuple) and part.name == "/" and part.operands[1] == 0:
            raise InputError(f"{text_of(part)[:60]} divides by 0, so it is not finite.")
    return tree
