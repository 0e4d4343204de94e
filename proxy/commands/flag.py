"""Finding out whether a command asks for reasoning."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Final

from proxy.base.errors import Code
from proxy.commands.pipelines import stages_in
from proxy.mongo.operation import Command
from rewriting.filters.read_filter import CONNECTIVES

WORD: Final = "reasoning"
_OPERATOR: Final = "$reasoning"
_FILTER_FIELDS: Final = ("filter", "query", "q")
_STATEMENT_FIELDS: Final = ("updates", "deletes", "ops")


@dataclass(frozen=True, slots=True)
class Flag:
    asked: bool | None
    """None if the command does not say. False opts out."""
    removed: bool
    """Whether the command has changed, so that its bytes can no longer be relayed."""
    show_inferred: bool = False


def take_flag(command: Command) -> Flag:
    """Read the flags of a command, and remove `$reasoning`, which MongoDB would refuse."""
    inner = command.get("explain")
    commands = [command, inner] if isinstance(inner, dict) else [command]
    comments = [_meaning(each.get("comment")) for each in commands]
    operators = []
    for filter in [filter for each in commands for filter in _filters_of(each)]:
        comments.append(_meaning(filter.get("$comment")))
        if _OPERATOR in filter:
            operators.append(filter.pop(_OPERATOR))
    if not all(isinstance(value, bool) for value in operators):
        raise Code.BadValue.error(f"{_OPERATOR} must be true or false")
    said = {*operators, *comments} - {None}
    if len(said) > 1:
        raise Code.BadValue.error("the command both asks for reasoning and opts out of it")
    shows = any(_shows_inferred(each.get("comment")) for each in commands)
    return Flag(next(iter(said), None), bool(operators), shows)


def _shows_inferred(comment: object) -> bool:
    if not isinstance(comment, Mapping) or comment.get(WORD) is not True or "show" not in comment:
        return False
    if comment["show"] not in ("inferred", "stored"):
        raise Code.BadValue.error('show takes "inferred" or "stored"')
    return bool(comment["show"] == "inferred")


def _meaning(comment: object) -> bool | None:
    if isinstance(comment, Mapping):
        return comment[WORD] if isinstance(comment.get(WORD), bool) else None
    return True if comment == WORD else None


def _filters_of(command: Command) -> Iterator[Command]:
    for name in _FILTER_FIELDS:
        yield from _with_branches(command.get(name))
    for name, argument in stages_in(command.get("pipeline")):
        if name == "$match":
            yield from _with_branches(argument)
        elif name == "$geoNear" and isinstance(argument, dict):
            yield from _filters_of(argument)
    for name in _STATEMENT_FIELDS:
        for statement in _documents(command.get(name)):
            yield from _filters_of(statement)


def _with_branches(filter: Any) -> Iterator[Command]:
    if isinstance(filter, dict):
        yield filter
        for connective in CONNECTIVES.intersection(filter):
            for branch in _documents(filter[connective]):
                yield from _with_branches(branch)


def _documents(value: object) -> list[Command]:
    return [item for item in value if isinstance(item, dict)] if isinstance(value, list) else []
