"""The refusals that the manual announces. Any other error that the reference does not give is a difference."""

import re
from typing import NamedTuple

CODES = (96, 115)
"""OperationFailed and CommandNotSupported, with which the proxy declines to answer."""


class Documented(NamedTuple):
    message: str
    """A regular expression for the whole message."""
    page: str
    words: str
    """By which that page of the manual names the refusal."""


_KEY = "'[^']*'"
_ON_KEY = f"on the inferable key {_KEY} is not supported"
DOCUMENTED = [
    Documented(rf"\$size {_ON_KEY}", "queries.md", "`$size`"),
    Documented(rf"an array position (in .* )?{_ON_KEY}", "queries.md", "array positions"),
    Documented(rf'\$type "array", .* {_ON_KEY}', "queries.md", '`$type: "array"`'),
    Documented(rf".*comparison with a whole (document|array).* {_ON_KEY}", "queries.md", "whole document or array"),
    Documented(rf"\$bits\w+ {_ON_KEY}", "queries.md", "bit operators"),
    Documented(rf"\$jsonSchema {_ON_KEY}", "queries.md", "`$jsonSchema`"),
    Documented(r"this \$jsonSchema may read any key, .*", "queries.md", "`additionalProperties`"),
    Documented(r"the positional projection .*inferable key.*", "queries.md", "positional (`k.$`)"),
    Documented(rf"an \$elemMatch projection {_ON_KEY}", "queries.md", "`$elemMatch` projection"),
    Documented(r"the stage \$redact cannot see or pass on inferred keys", "queries.md", "`$redact`"),
    Documented(rf"the stage \$graphLookup cannot reason about {_KEY} in \S+", "queries.md", "`$graphLookup`"),
    Documented(r"the rewriting passes the limit on (states|filter bytes|nesting|work) .*", "queries.md", "| work |"),
    Documented(r"\$\w+ on a key that moves affect needs a path without positions .*", "moves.md", "array positions"),
    Documented(r"a positional projection is not supported beside the array position .*", "moves.md", "array positions"),
    Documented(r"this update may leave a key of a unique index of .*", "indexes.md", "cannot be told beforehand"),
]


def is_documented(message):
    return any(re.fullmatch(each.message, message, re.DOTALL) for each in DOCUMENTED)
