"""The indexes that the application declared, read from those that MongoDB stores.

Most are stored as declared. A unique or a text index on a moved key is stored with other options, under its own name
so that MongoDB's errors name it. What was declared is then recorded in the filter of a second, empty index:

    {name: "mongoreason_declared_email_1", key: {_mongoreason_declared: 1}, partialFilterExpression:
        {_mongoreason_declared: {$eq: {format: 1, name: "email_1", declared: OPTIONS, stored: OPTIONS}}}}

`OPTIONS` are those of `REPLACED_OPTIONS`. The record applies while the index of that name has the `stored` ones. While
an index is being rebuilt, `mongoreason_rebuilding_NAME` records `{format: 1, name, index: THE WHOLE DECLARATION}`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Final

from proxy.base.errors import Code
from rewriting.filters.indexes import Index

FORMAT: Final = 1
REPLACED_OPTIONS: Final = ("sparse", "partialFilterExpression", "weights")

PREFIX: Final = "mongoreason_"
MIRROR: Final = f"{PREFIX}mirror_"
TTL: Final = f"{PREFIX}ttl_"
DECLARED: Final = f"{PREFIX}declared_"
REBUILDING: Final = f"{PREFIX}rebuilding_"
STAND_IN: Final = f"{PREFIX}stand_in_"
"""Keeps a key unique while its index is rebuilt."""
OLD: Final = f"{PREFIX}old_"
"""Replaces a unique index on an old key."""
CARRIED: Final = f"{PREFIX}carried_"
"""Keeps unique the new key that such an index's values move to, until the application declares its own."""
FOR_MOVES: Final = (MIRROR, TTL, DECLARED, REBUILDING, STAND_IN, OLD, CARRIED)

LEASE_SECONDS: Final = 0.25
"""A proxy trusts its list of a collection's unique indexes for this long, so a new one binds all proxies after it."""

_FIELD: Final = "_mongoreason_declared"


def is_internal(index: Index) -> bool:
    return str(index.get("name")).startswith(PREFIX)


def is_unique(index: Index) -> bool:
    return bool(index.get("unique") or index.get("prepareUnique"))


def named(indexes: Sequence[Index], name: object) -> Index | None:
    return next((index for index in indexes if index["name"] == name), None)


def by_name(hint: Any, stored: Sequence[Index]) -> Any:
    """A key pattern that a declared index shares with a mirror becomes its name, or MongoDB would find it ambiguous."""
    same = [index for index in stored if isinstance(hint, Mapping) and list(index["key"].items()) == list(hint.items())]
    own = [index for index in same if not is_internal(index)]
    return own[0]["name"] if len(own) == 1 < len(same) else hint


def options_of(index: Index) -> dict[str, Any]:
    return {option: index[option] for option in REPLACED_OPTIONS if option in index}


def with_options(index: Index, options: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in index.items() if key not in REPLACED_OPTIONS} | dict(options)


def record_of(declaration: Index, stored: Index) -> Index:
    return _record(DECLARED, declaration["name"], {"declared": options_of(declaration), "stored": options_of(stored)})


def rebuilding_record(declaration: Index) -> Index:
    return _record(REBUILDING, declaration["name"], {"index": dict(declaration)})


def _record(prefix: str, name: str, content: Mapping[str, Any]) -> Index:
    filter = {_FIELD: {"$eq": {"format": FORMAT, "name": name, **content}}}
    return {"key": {_FIELD: 1}, "name": prefix + name, "partialFilterExpression": filter}


def _content(record: Index) -> Mapping[str, Any]:
    test = record.get("partialFilterExpression", {}).get(_FIELD)
    content = test.get("$eq") if isinstance(test, Mapping) else None
    if not isinstance(content, Mapping) or content.get("format") != FORMAT:
        format = content.get("format") if isinstance(content, Mapping) else None
        raise Code.CommandNotSupported.error(
            f"the index {record['name']} records a declaration in format {format}, and this release reads {FORMAT}: "
            "use the release that wrote it"
        )
    return content


def declaration_of(index: Index, stored: Sequence[Index]) -> Index:
    """The index itself if it is stored as it was declared."""
    record = named(stored, DECLARED + index["name"])
    applies = record is not None and _content(record)["stored"] == options_of(index)
    return with_options(index, _content(record)["declared"]) if record and applies else index


def declared(stored: Sequence[Index]) -> list[Index]:
    """The application's indexes, in the order in which MongoDB lists them. Raises `CommandError` for a later format."""
    found = [declaration_of(index, stored) for index in stored if not is_internal(index)]
    rebuilding = (_content(index)["index"] for index in stored if index["name"].startswith(REBUILDING))
    return found + [index for index in rebuilding if not named(found, index["name"])]
