"""The accumulators of `$group`, `$bucket` and `$setWindowFields`, over the members of inferable keys.

An accumulator takes one value from each document. To take each member, it becomes several accumulators in helper
fields, and a later stage that combines them. `{$avg: "$qty"}` becomes a sum, a count and a division.
"""

from collections.abc import Mapping, Set
from typing import Any, Final

from rewriting.filters.write_expression import Expression, choose
from rewriting.members.operands import MemberArrays, Operand, Operands, each_member, nested, only_member
from rewriting.query import operators
from rewriting.query.paths import Path, inside, split
from rewriting.query.repeats import uses_of, uses_of_argument

_HELPER: Final = "__mongoreason_part"
_HALVINGS: Final = 24
"""Enough for more arrays than `$push` can collect."""


class Accumulators:
    """Rewrites the accumulators of one stage. `needed` is what later stages read."""

    def __init__(self, given: Mapping[str, Any], operands: Operands, needed: Set[Path]) -> None:
        self.fields: dict[str, Any] = {}
        self.member_arrays: dict[str, MemberArrays] = {}
        self._helpers: dict[str, Any] = {}
        self._results: dict[str, Expression] = {}
        self._window: dict[str, Any] = {}
        for key, specification in given.items():
            used = operands.used_for(uses_of(inside(needed, split(key))))
            self.fields[key], self.member_arrays[key] = self._accumulator(key, specification, used)
        self.fields |= self._helpers

    @property
    def finishing(self) -> list[dict[str, Any]]:
        """The stages to follow."""
        return [{"$set": self._results}, {"$unset": list(self._helpers)}] if self._helpers else []

    def _accumulator(self, key: str, specification: Any, operands: Operands) -> Operand:
        names = [each for each in specification if each.startswith("$")] if isinstance(specification, Mapping) else []
        if len(names) != 1:
            return Operand(specification)
        name, argument = names[0], specification[names[0]]
        self._window = {option: value for option, value in specification.items() if option != name}
        expression, member_arrays = self._rewritten(
            key, name, argument, operands.used_for(uses_of_argument(name, operands.uses))
        )
        return Operand(expression | self._window, member_arrays)

    def _rewritten(self, key: str, name: str, argument: Any, operands: Operands) -> Operand:
        if name in operators.TOTALLING and not isinstance(argument, list):
            operand = operands.of(argument)
            if not operand.depth:
                return Operand({name: operand.expression}, operand.member_arrays)
            return Operand(self._total(key, name, each_member(operand)))
        if name in operators.RANKING and isinstance(argument, Mapping):
            operand = operands.of(argument.get("input"))
            # An `n` that is computed reads the group's key, which a later stage does not have.
            if operand.depth and not isinstance(argument.get("n"), str | Mapping):
                return Operand(self._ranking(key, name, argument, each_member(operand)))
        if name in operators.ON_SCALARS | operators.TOTALLING | operators.RANKING:
            return Operand(operands.each(name, argument, lambda _, each: only_member(each, name)).expression)
        if name in operators.PASSING_NAMED | operators.SCRIPTED:
            expression, member_arrays = operands.each(name, argument, lambda _, each: each.expression)
        else:
            value, member_arrays = operands.of(argument)
            expression = {name: value}
        return Operand(expression, nested(member_arrays, int(name in operators.COLLECTING)))

    def _helper(self, accumulator: str, argument: Expression) -> str:
        """Adds an accumulator over the same documents, and gives the reference to its result."""
        name = f"{_HELPER}{len(self._helpers)}"
        self._helpers[name] = {accumulator: argument, **self._window}
        return f"${name}"

    def _unless_single(self, key: str, members: Expression, result: Expression) -> None:
        """Where no document has several members, MongoDB's own accumulator on the first one gives the result."""
        self._results[key] = choose({"$gt": [self._helper("$max", {"$size": members}), 1]}, result, f"${key}")

    def _total(self, key: str, name: str, members: Expression) -> Expression:
        if name in ("$sum", "$min", "$max"):
            return {name: {name: members}}
        numbers = {"$filter": {"input": members, "cond": {"$isNumber": "$$this"}}}
        count = self._helper("$sum", {"$size": numbers})
        if name == "$avg":
            self._results[key] = choose(count, {"$divide": [f"${key}", count]}, None)
            return {"$sum": {"$sum": members}}
        # In decimals, whose 34 digits survive the subtraction of two nearly equal sums.
        total, squares = (
            self._helper("$sum", {"$sum": {"$map": {"input": numbers, "in": {"$multiply": factors}}}})
            for factors in ([{"$toDecimal": "$$this"}], [{"$toDecimal": "$$this"}] * 2)
        )
        spread = {"$abs": {"$subtract": [{"$multiply": [count, squares]}, {"$multiply": [total, total]}]}}
        divisor = {"$multiply": [count, {"$subtract": [count, int(name == "$stdDevSamp")]}]}
        deviation = {"$convert": {"input": {"$sqrt": {"$divide": [spread, divisor]}}, "to": "double", "onError": None}}
        self._unless_single(key, numbers, deviation)
        return {name: {"$first": numbers}}

    def _ranking(self, key: str, name: str, argument: Mapping[str, Any], members: Expression) -> Expression:
        # A lone member is pushed bare, which takes a fraction of the memory of an array.
        is_lone = {"$and": [{"$eq": [{"$size": "$$all"}, 1]}, {"$not": [{"$isArray": {"$first": "$$all"}}]}]}
        pushed = self._helper(
            "$push", {"$let": {"vars": {"all": members}, "in": choose(is_lone, {"$first": "$$all"}, "$$all")}}
        )
        lone = {"$filter": {"input": pushed, "cond": {"$not": [{"$isArray": "$$this"}]}}}
        arrays = {"$filter": {"input": pushed, "cond": {"$isArray": "$$this"}}}
        self._unless_single(key, members, {name: {**argument, "input": {"$concatArrays": [lone, _joined(arrays)]}}})
        return {name: {**argument, "input": {"$first": members}}}


def _joined(arrays: Expression) -> Expression:
    """One or more arrays as one. They are joined in pairs, since appending each in turn takes quadratic time."""
    pair = [
        {"$arrayElemAt": ["$$value", "$$at"]},
        {"$ifNull": [{"$arrayElemAt": ["$$value", {"$add": ["$$at", 1]}]}, []]},
    ]
    halved = {"$map": {"input": {"$range": [0, {"$size": "$$value"}, 2]}, "as": "at", "in": {"$concatArrays": pair}}}
    return {"$first": {"$reduce": {"input": {"$range": [0, _HALVINGS]}, "initialValue": arrays, "in": halved}}}
