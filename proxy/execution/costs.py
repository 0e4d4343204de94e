"""The cost model. It chooses among plans that are all exact, so these numbers change speed and nothing else.

Times are in seconds. A filter's `cost` is its path tests per document, as the rewriting estimates it.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Final

SCAN: Final = 0.5e-6
"""To step over one document of a collection scan."""
FETCH: Final = 1.8e-6
"""To reach one document through an index."""
PATH_TEST: Final = 0.2e-6
BRANCH: Final = 1.0e-3
"""To plan, send and merge one branch of a fan-out."""
SORTED_MERGE: Final = 1.0e-6
"""For each document of the collection, to merge a sort with no limit: the proxy's time for a result, at one in five."""
PARALLEL_BRANCHES: Final = os.cpu_count() or 1
"""How many branches MongoDB runs at once. Its machine is taken to be like this one."""
WORTH_SPLITTING: Final = 5e-3
"""A read that takes less is not rewritten for each partition."""

WAIT_SHARE: Final = 2.0
"""How many plain scans' time a read may spend waiting for summaries to become current."""
LONGEST_WAIT: Final = 0.25
PATIENT_WAIT: Final = 10.0
"""For `explain` and `--plan fanout`, which are of little use without summaries."""

INLINE_SECONDS: Final = 0.02
"""How long a rewriting may hold up the event loop before it moves to a thread."""
INLINE_BYTES: Final = 32 * 2**10
"""A larger command is read in a thread from the start."""

_NOT_NARROWING: Final = frozenset({"$ne", "$nin", "$not", "$exists", "$type", "$mod", "$size"})


def read_seconds(documents: int, cost: float, *, indexed: bool = False) -> float:
    return documents * ((FETCH if indexed else SCAN) + cost * PATH_TEST)


def fan_out_seconds(branches: Sequence[float]) -> float:
    return max(*branches, sum(branches) / PARALLEL_BRANCHES) + BRANCH * len(branches)


def worthwhile_wait(documents: int) -> float:
    return min(LONGEST_WAIT, WAIT_SHARE * documents * SCAN)


def leading_keys(indexes: Sequence[Mapping[str, Any]]) -> set[str]:
    return {"_id", *(next(iter(index["key"])) for index in indexes)}


def is_served(conditions: Sequence[Mapping[str, Any]], indexes: Sequence[Mapping[str, Any]]) -> bool:
    """Whether an index probably narrows one of these plain conditions, so that MongoDB will not scan."""
    if not conditions:
        return False
    keys = leading_keys(indexes)
    wildcards = tuple(key.removesuffix("$**") for key in keys if key.endswith("$**"))

    def served(key: str, test: Any) -> bool:
        if key in ("$or", "$and") and isinstance(test, list):
            branches = (isinstance(branch, Mapping) and is_served([branch], indexes) for branch in test)
            return (all if key == "$or" else any)(branches)
        indexed = key in keys or (not key.startswith("$") and key.startswith(wildcards))
        return key == "$text" or (indexed and _narrows(test))

    return any(served(key, test) for condition in conditions for key, test in condition.items())


def _narrows(test: object) -> bool:
    return not (isinstance(test, Mapping) and _NOT_NARROWING.issuperset(test))
