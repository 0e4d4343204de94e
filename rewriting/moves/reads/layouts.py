"""At which stored path, and in which spelling, documents keep their moved keys. Path statistics find that out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from rewriting.language.functions import SCALAR
from rewriting.language.move_syntax import Move, Path, overlap
from rewriting.language.syntax import Call, Variable
from rewriting.moves.candidates import affects
from rewriting.moves.conditions import Filter, PathTest, every, operators_of, some
from rewriting.moves.expressions import is_plain
from rewriting.moves.move_set import MoveSet
from rewriting.moves.spellings import SPELLINGS, Spelling
from rewriting.query.filters import NEVER, branches_of


class Origin(NamedTuple):
    """A stored path whose scalar becomes a key's value."""

    path: str
    move: Move | None = None
    """The conversion on the way, if there is one."""
    always_moves: bool = True
    """False if a document may keep the value there, and lack the key."""

    @property
    def function(self) -> str | None:
        return self.move.calls[0].function if self.move else None


class Location(NamedTuple):
    path: str
    spelling: Spelling | None = None


@dataclass(frozen=True)
class KeyLayout:
    """Path statistics for some moved keys. They may list groups and documents that are gone, but omit none."""

    origins: Mapping[str, Sequence[Origin]]
    """Each key's stored paths, in order of precedence."""
    groups: Sequence[tuple[Mapping[str, Location | None], Sequence[Any] | None]]
    """Each combination that occurs of the keys' first paths with a value, with its `_id`s if they are few."""
    irregular: Sequence[Any]
    """The documents with an array, a subdocument, an odd spelling or two different values for some key."""
    repeats: bool
    """Whether a document may have the same value at two of a key's paths."""
    arrays: frozenset[str]

    @property
    def spellings(self) -> dict[Move, list[Spelling]]:
        found: dict[Move, dict[Spelling, None]] = {}
        for key, origins in self.origins.items():
            for path, move, _ in origins:
                locations = (group[key] for group, _ in self.groups)
                used = (each.spelling for each in locations if each and each.path == path and each.spelling)
                if move is not None:
                    found.setdefault(move, {}).update(dict.fromkeys(used))
        return {move: list(each) for move, each in found.items()}

    def absent(self, group: Mapping[str, Location | None]) -> set[str]:
        """The paths at which the group's documents have no value."""
        found: set[str] = set()
        for key, location in group.items():
            paths = [origin.path for origin in self.origins[key]]
            own = len(paths) if location is None else paths.index(location.path)
            found.update(paths[:own], () if self.repeats else paths[own + 1 :])
        return found


def origins_of(key: str, moves: MoveSet) -> list[Origin] | None:
    """None unless moves only rename a top-level key, or convert it once by a function that has spellings."""
    found = _origins((key,), moves.near((key,))) if "." not in key else None
    return found if found and len({origin.path for origin in found}) == len(found) else None


def conversion_of(key: str, moves: MoveSet) -> list[Origin] | None:
    """For a key that one move converts, even under a condition or in a subdocument. Enough for a filter, not a sort."""
    path = tuple(key.split("."))
    near = moves.near(path)
    own = [each for each in near if affects(each, path)]
    if len(own) != 1 or (move := own[0]).within or len(move.body) != 1 or len(move.head) != 1:
        return None
    (taken,), ((target, term),) = move.body, move.head
    if not (isinstance(term, Call) and term.function in SPELLINGS and term.arguments[0] in taken.variables):
        return None
    if target != path or taken.items is not None or any(affects(each, taken.path) for each in near if each != move):
        return None
    if not is_plain(path + taken.path) or any(map(str.isdigit, path + taken.path)):
        return None
    source = Origin(".".join(taken.path), move, always_moves=False)
    return [source] if taken.path == path else None if overlap(taken.path, path) else [Origin(key), source]


def _origins(path: Path, moves: Sequence[Move]) -> list[Origin] | None:
    found = [Origin(".".join(path))]
    for number, move in enumerate(moves):
        if not affects(move, path):
            continue
        if not move.is_basic or move.within or len(move.body) != 1 or len(move.head) != 1 or not is_plain(path):
            return None
        (taken,), ((target, term),) = move.body, move.head
        converts = isinstance(term, Call) and term.function in SPELLINGS and isinstance(term.arguments[0], Variable)
        if target != path or taken.tests or SCALAR & ~taken.kinds or not (converts or isinstance(term, Variable)):
            return None
        in_place = taken.path == path
        if len(path) > 1 or not is_plain(taken.path) or (overlap(taken.path, path) and not in_place):
            return None
        source = found if in_place else _origins(taken.path, moves[:number])
        if source is None or (converts and any(origin.move for origin in source)):
            return None
        moved = [origin._replace(move=move) for origin in source] if converts else source
        found = moved if in_place else [*found, *moved]
    return found


def without(filter: Mapping[str, Any], absent: set[str], irregular: Sequence[Any]) -> Filter:
    """`{$or: [{email: "a"}, {mail: "a"}]}` as `{mail: "a"}`, for regular documents with no value at `email`."""
    parts: list[Filter] = []
    for key, value in filter.items():
        if key == "_id" and operators_of(value).get("$in") is irregular:  # It would cost the scan its bounds.
            return NEVER
        if key in ("$and", "$or") and (branches := branches_of(value)):
            parts.append((every if key == "$and" else some)(without(branch, absent, irregular) for branch in branches))
        elif key in absent and PathTest((), operators_of(value)).needs_a_value:
            return NEVER
        else:
            parts.append({key: value})
    return every(parts)
