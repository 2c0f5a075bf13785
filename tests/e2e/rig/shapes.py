"""What of an output a later release has to keep."""

from collections.abc import Iterator
from decimal import Decimal
from functools import reduce
from typing import Any

NAMES = {bool: "boolean", int: "number", Decimal: "number", str: "text"}


def shape(value: Any) -> Any:
    """JSON with types for values. A list keeps one item, with the fields that all of its items have."""
    if isinstance(value, dict):
        return {key: shape(item) for key, item in value.items()}
    if isinstance(value, list):
        return [reduce(_common, map(shape, value))] if value else []
    return NAMES.get(type(value))


def _common(one: Any, other: Any) -> Any:
    if isinstance(one, dict) and isinstance(other, dict):
        return {key: _common(one[key], other[key]) for key in one if key in other}
    if isinstance(one, list) and isinstance(other, list):
        return [_common(*one, *other)] if one and other else one or other
    return one or other if one == other or None in (one, other) else None


def losses(old: Any, new: Any, is_shape: bool, path: str = "") -> Iterator[str]:
    """Where `new` is not `old` with additions. In a shape, null and an empty list say nothing of a type."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            if key in new:
                yield from losses(old[key], new[key], is_shape, f"{path}/{key}")
            else:
                yield f"{path}/{key} is gone"
    elif isinstance(old, list) and isinstance(new, list) and (is_shape or len(old) == len(new)):
        for place, pair in enumerate(zip(old, new, strict=False)):
            yield from losses(pair[0], pair[1], is_shape, f"{path}/{place}")
    elif old != new and not (is_shape and None in (old, new)):
        yield f"{path} was {old!r:.200}, and is {new!r:.200}"
