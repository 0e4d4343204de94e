"""Moves that load, but probably do not say what their writer meant."""

from collections.abc import Iterator

from proxy.authoring.checking.keys import position_of
from proxy.terminal.write_shell import rule_path
from rewriting.base.errors import Problem
from rewriting.language import functions
from rewriting.language.move_syntax import Move, overlap, starts_with
from rewriting.logic import kinds
from rewriting.moves.effects import could_pass, variables_in, written
from rewriting.moves.forms.when import is_absence


def pitfalls(move: Move) -> Iterator[Problem]:
    yield from _joint_default(move)
    yield from _text_as_bool(move)
    yield from _deleted_condition(move)


def _joint_default(move: Move) -> Iterator[Problem]:
    """`{} => {a: 1, b: 2}` gives `{a: 5}` no `b`."""
    absent = [each.taken.path for each in move.when if is_absence(each) and each.depth == len(move.within)]
    paths = [path for path, _ in move.head]
    unknown = [path for path in paths if not any(starts_with(path, each) for each in absent)]
    if not move.body and len(paths) > 1 and unknown:
        filled, other = rule_path(unknown[0]), rule_path(next(path for path in paths if path != unknown[0]))
        message = f"a document that has another value for {filled} gets no {other} from this default"
        hint = "write one default for each key"
        if len({path[0] for path in paths}) == 1:
            hint += f", or start with when {{{rule_path(paths[0][:1])}: {{$exists: false}}}}: to fill all or nothing"
        yield Problem(move.position, message, hint)


def _text_as_bool(move: Move) -> Iterator[Problem]:
    to_bool = functions.FUNCTIONS["toBool"]
    sources = (move.source_of(name) for call in move.calls for name, taker in functions.uses(call) if taker is to_bool)
    if any(
        taken.kinds & kinds.STRING and any(could_pass(text, taken) for text in ("false", "0", "")) for taken in sources
    ):
        hint = 'map each string first, as in {on: "false"} => {on: false}, or test for {$type: "number"}'
        yield Problem(position_of("toBool", move), 'toBool gives true for every string, even "false", "0" and ""', hint)


def _deleted_condition(move: Move) -> Iterator[Problem]:
    """`{type: "x", n: $n} => {m: $n}` deletes `type`. A head with a constant of its own may be what replaces it."""
    if len(move.body) < 2 or move.removes or any(not variables_in(term) for _, term in written(move)):
        return
    is_gone = [taken for taken in move.body if not any(overlap(taken.path, path) for path, _ in move.head)]
    tested = [taken for taken in is_gone if taken.tests and not taken.variables]
    if tested and len(tested) < len(move.body):
        key = rule_path(tested[0].path)
        hint = f"to keep it, test it before the move: when {{{key}: ...}}:"
        yield Problem(position_of(tested[0].path[-1], move), f"this move deletes {key}, which it only tests", hint)
