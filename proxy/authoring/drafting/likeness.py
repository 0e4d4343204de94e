"""Whether the values at a path look like those of the key that a draft would give them to."""

import re
from collections import Counter
from typing import Final, NamedTuple

from proxy.authoring.census import Tally
from proxy.authoring.samples import EMAILS, NUMBERS, PHONES, PHRASES, PROSE, URLS, WORDS, Samples
from rewriting.logic import kinds

_BY_NAME: Final = {r"e[-_]?mail": EMAILS, r"url$|website|homepage": URLS, r"phone": PHONES}
# A few values cannot tell these apart: "Ann" and "Ann Lee" are both names.
_NEIGHBOURS: Final = ({WORDS, PHRASES, PROSE}, {NUMBERS, PHONES})
_ENOUGH_VALUES: Final = 20
_USUAL_SHARE: Final = 0.05
_VALUE_KEYS: Final = ("name", "#text", "text", "value", "_", "title", "label", "login", "username")
"""Where a subdocument usually keeps the value that it stands for, likeliest first."""


class Expected(NamedTuple):
    """The formats that a key should have."""

    formats: Counter[str]
    source: str
    """The path that has them, or the key whose name suggests them."""

    def mismatch(self, samples: Samples, *, lenient: bool) -> str:
        """Why most of the sampled values do not fit, or "" if they do. `lenient` accepts neighbouring formats."""
        total = self.formats.total()
        usual = {name for name, count in self.formats.items() if count >= _USUAL_SHARE * total}
        if lenient or min(total, samples.formats.total()) < _ENOUGH_VALUES:
            usual = usual.union(*(group for group in _NEIGHBOURS if group & usual))
        odd = Counter({name: count for name, count in samples.formats.items() if name not in usual})
        if not total or 2 * odd.total() <= samples.formats.total():
            return ""
        found, wanted = odd.most_common(1)[0][0], self.formats.most_common(1)[0][0]
        return f"it holds {found}, and {self.source} is for {wanted}"


def expected_by_name(key: str) -> Expected | None:
    """For a key that no document stores yet."""
    name = next((name for pattern, name in _BY_NAME.items() if re.search(pattern, key, re.IGNORECASE)), None)
    return Expected(Counter([name]), key) if name else None


def value_key(wrapped: Tally, bare: list[Tally]) -> str | None:
    """The key of a subdocument that holds what other documents store bare: `name` for "Ann" and {name: "Ann"}."""
    strings = set().union(*(each.strings or () for each in bare))
    formats: Counter[str] = sum((each.samples.formats for each in bare), Counter())
    usual = formats.most_common(1)[0][0] if formats else None
    ranks = {}
    for key, inner in wrapped.children.items():
        if key is None or not any(inner.kinds & each.kinds & kinds.VALUE for each in bare):
            continue
        shared = len(strings & (inner.strings or set()))
        same_format = usual not in _NEIGHBOURS[0] and any(
            name == usual for name, _ in inner.samples.formats.most_common(1)
        )
        convention = len(_VALUE_KEYS) - _VALUE_KEYS.index(key) if key in _VALUE_KEYS else 0
        if shared or same_format or convention:
            ranks[key] = (shared, same_format, convention, inner.count)
    return max(ranks, key=ranks.__getitem__, default=None)
