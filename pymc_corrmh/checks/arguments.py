"""Checks of numbers and options."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `minimum`."""
    number = value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
    is_number = isinstance(number, Real) and not isinstance(number, bool)
    if is_number and float(number).is_integer() and number >= minimum:
        return int(number)
    error = ValueError if is_number else TypeError
    raise error(f"`{name}` must be a whole number of at least {minimum}, got {value!r}.")


def probability(name: str, value: Any) -> float:
    """Return `value` as a float, if it lies strictly between 0 and 1."""
    is_number = isinstance(value, Real)
    if is_number and 0 < float(value) < 1:
        return float(value)
    error = ValueError if is_number else TypeError
    raise error(f"`{name}` must lie between 0 and 1, got {value!r}.")


def positive_numbers(name: str, value: Any) -> np.ndarray:
    """Return `value` as a float array, if every entry is finite and positive."""
    try:
        numbers = np.asarray(value)
    except ValueError:  # A ragged list.
        numbers = np.asarray(None)
    are_numbers = numbers.dtype.kind in "iuf"
    if are_numbers and (np.isfinite(numbers) & (numbers > 0)).all():
        return numbers.astype(np.float64)
    error = ValueError if are_numbers else TypeError
    raise error(
        f"`{name}` must be a finite number greater than 0, or an array of them, got {value!r}."
    )


def one_of(name: str, value: Any, options: Sequence[str]) -> str:
    """Return `value`, if it is among `options`."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(repr(option) for option in options)
        raise ValueError(f"`{name}` must be one of {listed}, got {value!r}.")
    return value
