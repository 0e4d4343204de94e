"""Finding out whether a command asks for reasoning."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Final

from proxy.base.errors import Code
from proxy.mongo.operation import Command, Operation
from proxy.server.exchange import Request
from rewriting.query.filters import CONNECTIVES
from rewriting.query.pipelines import stages_in

log = logging.getLogger(__name__)

WORD: Final = "reasoning"
MARK: Final = b"easoning"
"""Every message with a flag has these bytes, and so has one that spells it with a capital by mistake."""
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
    repeats: bool = False


UNFLAGGED: Final = Flag(None, removed=False)


def flag_of(operation: Operation, request: Request) -> Flag:
    return take_flag(operation.command) if MARK in request.raw else UNFLAGGED


def take_flag(command: Command) -> Flag:
    """Read the flags of a command, and remove `$reasoning`, which MongoDB would refuse."""
    inner = command.get("explain")
    commands = [command, inner] if isinstance(inner, dict) else [command]
    comments = [each.get("comment") for each in commands]
    operators = []
    for filter in [filter for each in commands for filter in _filters_of(each)]:
        comments.append(filter.get("$comment"))
        if _OPERATOR in filter:
            operators.append(filter.pop(_OPERATOR))
    if not all(isinstance(value, bool) for value in operators):
        raise Code.BadValue.error(f"{_OPERATOR} must be true or false")
    said = {*operators, *map(_meaning, comments)} - {None}
    if len(said) > 1:
        raise Code.BadValue.error("the command both asks for reasoning and opts out of it")
    if not said and any(isinstance(each, str) and each.strip().lower() == WORD for each in comments):
        log.warning('a comment differs from "reasoning" only in case or spaces, so its command does not reason')
    # The options may stand in a comment of their own, beside a flag in the filter.
    options = {name: value for each in comments if isinstance(each, Mapping) for name, value in each.items()}
    if said != {True}:
        return Flag(next(iter(said), None), bool(operators))
    is_ours = any(isinstance(each, Mapping) and WORD in each for each in comments)
    if is_ours and options.get("show", "stored") not in ("inferred", "stored"):
        raise Code.BadValue.error('show takes "inferred" or "stored"')
    if is_ours and not isinstance(options.get("repeats", False), bool):
        raise Code.BadValue.error("repeats takes true or false")
    return Flag(True, bool(operators), options.get("show") == "inferred", options.get("repeats") is True)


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
