"""An update, taken apart into what it does to each path: operators, a replacement or a pipeline alike."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any, Final

from rewriting.base.errors import InvalidQuery
from rewriting.logic import value_tests
from rewriting.query.paths import Path, split


class UpdateEffect(Enum):
    SETS = "sets the path to the operand, a constant"
    REMOVES = "removes the path"
    ADDS_ELEMENTS = "appends the operand, a list of constants, or some of them"
    REMOVES_ELEMENTS = "removes some elements"
    BOUNDS = "keeps the value, or sets the operand"
    CALCULATES = "combines the value with the operand"
    COPIES = "sets the path to the value at the operand, a path"
    SETS_TIME = "sets the server's time"
    EVALUATES = "sets the path to the result of the operand, an expression or a stage"


_EFFECTS: Final = {
    **dict.fromkeys(("$set", "$setOnInsert"), UpdateEffect.SETS),
    **dict.fromkeys(("$push", "$addToSet"), UpdateEffect.ADDS_ELEMENTS),
    **dict.fromkeys(("$pull", "$pullAll", "$pop"), UpdateEffect.REMOVES_ELEMENTS),
    **dict.fromkeys(("$min", "$max"), UpdateEffect.BOUNDS),
    **dict.fromkeys(("$inc", "$mul", "$bit"), UpdateEffect.CALCULATES),
    "$unset": UpdateEffect.REMOVES,
    "$rename": UpdateEffect.COPIES,
    "$currentDate": UpdateEffect.SETS_TIME,
}


@dataclass(frozen=True, slots=True)
class FieldChange:
    path: Path
    """As written, with positions such as `0`, `$` and `$[]`. The empty path is the whole document."""
    effect: UpdateEffect
    operand: Any = None
    operator: str = ""
    """As written. `$each` with modifiers is `$push.modified`, since the elements may then end up anywhere."""
    stage: int = 0
    """In a pipeline."""

    @property
    def only_on_insert(self) -> bool:
        return self.operator == "$setOnInsert"

    @property
    def keys(self) -> Path:
        """The path without its positions. A number may also be a key, so `path` can be meant as well."""
        return tuple(key for depth, key in enumerate(self.path) if not (depth and is_position(key)))


def is_position(key: str) -> bool:
    return key == "$" or key.startswith("$[") or (key.isascii() and key.isdecimal())


def is_replacement(update: object) -> bool:
    return isinstance(update, Mapping) and not next(iter(update), "").startswith("$")


def parse_update(update: object) -> list[FieldChange]:
    """`{$set: {"a.b": 1}, $inc: {n: 2}}` sets `("a", "b")` and calculates `("n",)`. Raises `InvalidQuery`.

    `$rename` gives two changes: it copies to the target, and then removes the source.
    """
    if isinstance(update, list):
        return [change for number, stage in enumerate(update) for change in _of_stage(stage, number)]
    if not isinstance(update, Mapping):
        raise InvalidQuery("an update must be a document or a pipeline")
    if is_replacement(update):
        return [FieldChange((), UpdateEffect.SETS, update)]
    changes = []
    for operator, operands in update.items():
        if operator not in _EFFECTS or not isinstance(operands, Mapping):
            raise InvalidQuery(f"Unknown modifier: {operator}, or its operand is not a document")
        changes += [each for path, operand in operands.items() for each in _of_operator(operator, split(path), operand)]
    return changes


def _of_operator(operator: str, path: Path, operand: Any) -> Iterator[FieldChange]:
    effect = _EFFECTS[operator]
    if effect is UpdateEffect.COPIES:
        if not isinstance(operand, str):
            raise InvalidQuery("the target of $rename must be a string")
        yield FieldChange(split(operand), effect, path, operator)
        yield FieldChange(path, UpdateEffect.REMOVES, None, operator)
    elif effect is UpdateEffect.ADDS_ELEMENTS:
        is_list = isinstance(operand, Mapping) and isinstance(operand.get("$each"), list)
        name = f"{operator}.modified" if is_list and len(operand) > 1 else operator
        yield FieldChange(path, effect, operand["$each"] if is_list else [operand], name)
    else:
        yield FieldChange(path, effect, operand, operator)


def _of_stage(stage: object, number: int) -> Iterator[FieldChange]:
    name, argument = next(iter(stage.items())) if isinstance(stage, Mapping) and len(stage) == 1 else ("", None)
    removed = [argument] if isinstance(argument, str) else argument
    if name in ("$set", "$addFields") and isinstance(argument, Mapping):
        for path, expression in _assignments((), argument):
            yield FieldChange(path, *_of_expression(expression), name, number)
    elif name == "$unset" and isinstance(removed, list) and all(isinstance(each, str) for each in removed):
        yield from (FieldChange(split(each), UpdateEffect.REMOVES, None, name, number) for each in removed)
    else:
        yield FieldChange((), UpdateEffect.EVALUATES, stage, name, number)


def _assignments(parent: Path, fields: Mapping[str, Any]) -> Iterator[tuple[Path, Any]]:
    """In a stage, `{a: {b: 1}}` means `{"a.b": 1}`."""
    for key, value in fields.items():
        if value and is_replacement(value):
            yield from _assignments(parent + split(key), value)
        else:
            yield parent + split(key), value


def _of_expression(expression: Any) -> tuple[UpdateEffect, Any]:
    if isinstance(expression, Mapping) and list(expression) == ["$literal"]:
        return UpdateEffect.SETS, expression["$literal"]
    if expression == "$$REMOVE":
        return UpdateEffect.REMOVES, None
    is_computed = isinstance(expression, Mapping | list) or (isinstance(expression, str) and expression.startswith("$"))
    return UpdateEffect.EVALUATES if is_computed else UpdateEffect.SETS, expression


def upsert_seed(filter: Mapping[str, Any]) -> Iterator[FieldChange]:
    """What an upsert's new document takes from the filter, before the update is applied to it: the equalities."""
    for key, condition in filter.items():
        if key in ("$and", "$or") and isinstance(condition, list):
            # MongoDB simplifies an `$or` of one branch, or of equal ones, to that branch.
            is_certain = key == "$and" or all(branch == condition[0] for branch in condition)
            for branch in condition if is_certain else ():
                yield from upsert_seed(branch) if isinstance(branch, Mapping) else ()
        elif not key.startswith("$"):
            yield from (FieldChange(split(key), UpdateEffect.SETS, value) for value in _equalities(condition))


def _equalities(condition: Any) -> Iterator[Any]:
    if not isinstance(condition, Mapping) or is_replacement(condition) or "$ref" in condition:
        yield from () if value_tests.is_regex(condition) else [condition]
        return
    for operator, operand in condition.items():
        if operator == "$eq":
            yield operand
        elif operator in ("$in", "$all") and isinstance(operand, list) and operand:
            yield from _equalities(operand[0]) if all(each == operand[0] for each in operand) else ()
