"""Numbers, words and names as people type them, and errors that name the key."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

import pydantic
from pydantic import BaseModel, BeforeValidator, Field

from viro_hpc.errors import InputError, brief, printable

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_NAME = re.compile(r"\w[\w -]{0,59}(?<! )")
LARGEST = 1e30


def plain(value: Any) -> Any:
    """NumPy values, tuples and ranges as the Python numbers and lists that TOML would give."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return list(value) if isinstance(value, tuple | range) else value


def number(value: Any) -> float:
    """A finite number, also from text such as " 1e2 "."""
    value = plain(value)
    if isinstance(value, str):
        text = value.strip().replace("\N{MINUS SIGN}", "-")
        if _NUMBER.fullmatch(text):
            value = float(text)
        elif re.fullmatch(r"[+-]?[\d., ]*,[\d., ]*([eE][+-]?\d+)?", text):
            raise ValueError(
                "has a comma, which could mark decimals or thousands. "
                "Write a decimal point and no thousands separator"
            )
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError("must be a number")
    if not abs(value) <= LARGEST:
        raise ValueError(f"must be a finite number of size at most {LARGEST:g}")
    return float(value) + 0.0  # -0.0 and 0.0 are one value


def whole(value: Any) -> int:
    """A whole number, also from 1e2 or "100"."""
    value = plain(value)
    if isinstance(value, str) and re.fullmatch(r"\s*\d{1,30}\s*", value, re.ASCII):
        return int(value)
    if isinstance(value, int) and not isinstance(value, bool):
        return value
    if not number(value).is_integer():
        raise ValueError("must be a whole number")
    return int(number(value))


def word(value: Any) -> Any:
    """A choice in its standard spelling: "Quasi steady" is "quasi-steady"."""
    return re.sub(r"[\s_-]+", "-", value.strip().lower()) if isinstance(value, str) else value


def switch(value: Any) -> bool | None:
    if isinstance(value, list | dict) or word(plain(value)) not in (
        True,
        False,
        None,
        "true",
        "false",
    ):
        raise ValueError("must be true or false")
    return None if value is None else word(plain(value)) in (True, "true")


def name(value: Any) -> str:
    """A name that is safe as a file name and as a netCDF dimension."""
    if not isinstance(value, str) or not _NAME.fullmatch(value.strip()):
        raise ValueError("must be at most 60 letters, digits, spaces, - and _")
    return value.strip()


def label(value: Any) -> str:
    """A name as its user typed it."""
    if (
        not isinstance(value, str)
        or not 0 < len(value.strip()) <= 100
        or printable(value) != value.strip()
    ):
        raise ValueError("must be one line of at most 100 characters")
    return value.strip()


def text(value: Any) -> str:
    """Text without the characters that files and terminals cannot show."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("must be text")
    return printable(str(value))


def tidy(value: float) -> float:
    """A computed value without its last bits of rounding: 3 * 0.1 is 0.3."""
    return float(f"{value:.12g}")


Number = Annotated[float, BeforeValidator(number)]
Amount = Annotated[float, Field(ge=0), BeforeValidator(number)]
Positive = Annotated[float, Field(ge=1 / LARGEST), BeforeValidator(number)]
Count = Annotated[int, Field(ge=1), BeforeValidator(whole)]
Name = Annotated[str, BeforeValidator(name)]
Word = BeforeValidator(word)
Switch = Annotated[bool | None, BeforeValidator(switch)]


class Record(BaseModel):
    """A frozen, validated group of values."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", defer_build=True)


R = TypeVar("R", bound=Record)


def validated(kind: type[R], values: Mapping[str, Any], where: str) -> R:
    """A record from raw values, or an error that names the first bad key."""
    try:
        return kind.model_validate(values)
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
        reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
        if problem["type"] == "greater_than_equal" and problem["ctx"]["ge"] == 1 / LARGEST:
            reason = "must be greater than 0"
        if not problem["loc"]:
            message = f"{reason}."
        elif problem["type"] == "missing":
            message = f"needs {problem['loc'][0]}."
        else:
            key = str(problem["loc"][0])
            message = f"{key} = {brief(plain(values.get(key)))} {reason}."
        raise InputError(f"{where} {message}".strip()) from None
