"""Telling keys that are data, such as dates, ids or currencies, from the keys of a schema."""

import re
from collections.abc import Mapping
from typing import Final, NamedTuple

from rewriting.logic import kinds

_VALUE_LIKE: Final = re.compile(
    r"-?\d[\d_.:/ TZ+-]*"  # A number, a date or a time.
    r"|[0-9a-fA-F]{16,}|[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}"
    r"|\S+@\S+|\w+://.*"
)
_NUMBERED: Final = re.compile(r"[^\W\d]+[-_:]?\d+")
_CURRENCIES: Final = "usd|eur|gbp|jpy|chf|cad|aud|nzd|cny|hkd|sgd|inr|krw|brl|mxn|sek|nok|dkk|pln|czk|zar"
_CURRENCY: Final = re.compile(_CURRENCIES, re.IGNORECASE)
_CODE: Final = re.compile(r"[a-z]{2}([-_][A-Z]{2})?|[A-Z]{2,3}")
_LEAST_ALIKE: Final = 3
_LEAST_UNRELATED: Final = 10
_SMALL_SHAPE: Final = 4


class Sibling(NamedTuple):
    members: int
    kinds: int
    keys: frozenset[str | None]


def data_keys(siblings: Mapping[str, Sibling], subdocuments: int, *, at_top: bool) -> list[str]:
    """The keys below one path that look like data. `subdocuments` is the number of subdocuments at that path."""
    value_like = [key for key in siblings if _VALUE_LIKE.fullmatch(key)]
    numbered = [key for key in siblings if _NUMBERED.fullmatch(key)]
    if not at_top and _is_a_map(siblings, subdocuments):
        return list(siblings)
    found = value_like + numbered if len(numbered) >= _LEAST_UNRELATED else value_like
    return list(dict.fromkeys(found)) if len(found) >= (_LEAST_UNRELATED if at_top else 2) else []


def _is_a_map(siblings: Mapping[str, Sibling], subdocuments: int) -> bool:
    """Whether the subdocument is a map, such as prices by currency.

    All its keys must hold the same type and shape. As `{lat, lng}` does that too, the keys must also be codes, or hold
    small subdocuments of one shape, or be many and each rare.
    """
    sorts = {(_family(each.kinds), each.keys) for each in siblings.values()}
    shapes = [keys for _, keys in sorts]
    if len(siblings) < 2 or len({family for family, _ in sorts}) > 1:
        return False
    shared, every = frozenset.intersection(*shapes), frozenset.union(*shapes)
    if 2 * len(shared) < len(every):
        return False
    if 2 * sum(bool(_CURRENCY.fullmatch(key)) for key in siblings) > len(siblings):
        return True
    if len(siblings) >= _LEAST_ALIKE and (
        0 < len(shared) == len(every) <= _SMALL_SHAPE or all(map(_CODE.fullmatch, siblings))
    ):
        return True
    are_rare = all(2 * each.members <= subdocuments for each in siblings.values())
    return len(siblings) >= _LEAST_UNRELATED and (bool(shared) or are_rare)


def _family(found: int) -> int:
    known = found & ~kinds.UNKNOWN
    return known | kinds.NUMBER if known & kinds.NUMBER else known
