"""Which top-level keys a filter, an expression or a pipeline can read. What is not understood reads all of them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from typing import Any, Final

from rewriting.query.expressions import ExpressionReader, Variables
from rewriting.query.filters import conditions_in
from rewriting.query.paths import UNNAMED, Path
from rewriting.query.stages import SELECTING, built_document, stages_of

EVERY_KEY: Final = "\0"
"""Stands for all keys. No stored key has a null character."""

_READS_NOTHING: Final = frozenset({"$comment", "$text", "$sampleRate", "$alwaysTrue", "$alwaysFalse"})


def _top(path: str) -> str:
    return path.partition(".")[0]


def read_by_filter(filter: object) -> Iterator[str]:
    for key, value in conditions_in(filter):
        if key == "$expr":
            yield from read_by_expression(value)
        elif key not in _READS_NOTHING:
            yield EVERY_KEY if key.startswith("$") else _top(key)


class _TopKeyReader(ExpressionReader):
    """A variable holds only what was read to bind it. Following variables would take exponential time."""

    def _binder(self, name: str, argument: Mapping[str, Any], below: Set[Path], variables: Variables) -> Iterator[Path]:
        yield from self.expression(list(argument.values()), set(), variables)


def read_by_expression(expression: object) -> Iterator[str]:
    for path in _TopKeyReader(frozenset()).expression(expression, set()):
        yield path[0] if path and path[0] not in UNNAMED else EVERY_KEY


def only_selects(stage: Mapping[str, Any]) -> bool:
    """Whether the stage passes on some of its documents, unchanged."""
    return len(stage) == 1 and next(iter(stage)) in (*SELECTING, "$match", "$sort")


def read_by_stages(stages: Sequence[Mapping[str, Any]]) -> set[str]:
    """The keys that can make a difference to what the stages give."""
    keys: set[str] = set()
    for stage in stages:
        keys.update(read_by_stage(stage))
        if EVERY_KEY in keys or _drops_other_keys(stage):
            return keys
    return {EVERY_KEY}


def read_by_stage(stage: Mapping[str, Any]) -> Iterable[str]:
    """The keys that the stage reads or writes."""
    name, argument = stages_of([stage])[0] if len(stage) == 1 else ("", None)
    if name == "$match":
        return read_by_filter(argument)
    if name in ("$sort", "$project", "$set", "$addFields") and isinstance(argument, Mapping):
        return [*map(_top, argument), *read_by_expression(argument)]
    if (built := built_document(name, argument)) is not None:
        return read_by_expression(built)
    if name in SELECTING or (name == "$unwind" and "includeArrayIndex" not in repr(argument)):
        return read_by_expression(argument)
    return [EVERY_KEY]


def _drops_other_keys(stage: Mapping[str, Any]) -> bool:
    """Whether nothing but what the stage reads comes out of it."""
    ((name, argument),) = stage.items()
    if name == "$project":
        return any(value in (1, True) and (key != "_id" or len(argument) == 1) for key, value in argument.items())
    return built_document(name, argument) is not None
