"""Filters with parameters in the place of constants."""

from collections.abc import Callable, Sequence
from typing import Any, Final

import bson

from rewriting.base import limits
from rewriting.logic.goals import Parameter

Fill = Callable[[Sequence[Any]], Any]
_CONTAINERS: Final = (dict, list)


def compile_template(template: Any) -> Fill:
    """A function that fills in the parameters. Its results share their other parts, and must not be changed."""
    return _compile(template) or constant(template)


def constant(filter: Any) -> Fill:
    return lambda parameters: filter


def _compile(template: Any) -> Fill | None:
    if isinstance(template, Parameter):
        index = template.index
        return lambda parameters: parameters[index]
    if not isinstance(template, _CONTAINERS):
        return None
    items = template.items() if isinstance(template, dict) else enumerate(template)
    holes = [(place, fill) for place, item in items if (fill := _compile(item))]
    if not holes:
        return None

    def fill_holes(parameters: Sequence[Any]) -> Any:
        filled = template.copy()
        for place, fill in holes:
            filled[place] = fill(parameters)
        return filled

    return fill_holes


def nesting(document: Any) -> int:
    depth, level = 0, {id(document): document}
    while level:
        depth += 1
        level = {
            id(item): item
            for each in level.values()
            for item in (each.values() if isinstance(each, dict) else each)
            if isinstance(item, _CONTAINERS)
        }
    return depth


def check_limits(document: dict[str, Any]) -> None:
    if nesting(document) > limits.MAX_NESTING:
        raise limits.too_deep()
    limits.check_bytes(len(bson.encode(document)))
