"""The cost model. It chooses among plans that are all exact, so these numbers change speed and nothing else.

Times are in seconds. A filter's `cost` is its path tests per document, as the rewriting estimates it.
"""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Final, TypeVar

from rewriting.filters.indexes import SORT, Index, serves
from rewriting.logic.estimates import INDEXED_SHARE, Estimates
from rewriting.query.filters import has_operators
from summaries.base.snapshot import SummarySnapshot

SCAN: Final = 0.7e-6
"""To step over one document of a collection scan."""
FETCH: Final = 2.0e-6
"""To reach one document through an index."""
PATH_TEST: Final = 0.12e-6
BRANCH: Final = 0.6e-3
"""To plan, send and merge one branch of a fan-out."""
UNION: Final = 0.2e-3
"""To plan one more collection within a command."""
FAN_OUT_SHARE: Final = 0.85
"""A fan-out takes more of MongoDB's cores, so it must be expected to end in this share of the time."""
SORTED_MERGE: Final = 1.0e-6
"""For each document of the collection, to merge a sort with no limit: the proxy's time for a result, at one in five."""
PARALLEL_BRANCHES: Final = os.cpu_count() or 1
"""How many branches MongoDB runs at once. Its machine is taken to be like this one."""
WORTH_SPLITTING: Final = 5e-3
"""A read that takes less is not rewritten for each partition."""

UNKNOWN_SCAN: Final = 0.02
"""The time assumed for a scan of a collection that has no summary."""
WORTH_COMPILING: Final = 0.01
"""MongoDB's slot-based engine compiles each query anew, which a shorter read does not repay."""
COMPILED_BYTES: Final = 700
"""A larger filter takes that engine up to 60 ms to compile, and runs slower than in the classic one."""
WORTH_PROVING_FIRST: Final = 0.03
"""A shorter read of a quiet collection is made before its summary is proved current, at the risk of a second one."""
WORTH_PREPARING: Final = 0.05
"""A longer read gains nothing by being prepared, and would lose much if it had to be begun again."""

WORTH_SAMPLING = 1000
"""In a collection of fewer documents, any plan is quick."""
WORTH_PRUNING = 2000
"""A look-up that must test more documents than this is quicker with the smaller filter that a summary gives."""
FEW_DOCUMENTS = 300
"""MongoDB sorts or tests so many documents in less time than path statistics and ordered index scans would take."""
LISTED_SHARE: Final = 0.05
"""If a larger share of the documents is irregular, a collection scan is as quick as fetching them by `_id`."""
WORTH_MERGING = 3000
"""MongoDB sorts fewer matches than this sooner than the proxy would merge their ordered index scans."""
LONGEST_PAGE: Final = 3000
"""For a greater limit, ordered index scans are merged as the client reads, and not in one command."""
SHORT_READ = 1000
"""So many documents beyond the first batch are read in one reply. A longer read needs a snapshot that lasts."""
PATH_SCAN_WAIT: Final = 20e-6
"""How long a read waits, per document, for the scan that collects path statistics. Without them it would scan too."""

WAIT_SHARE: Final = 2.0
"""How many plain scans' time a read may spend waiting for summaries to become current."""
LONGEST_WAIT: Final = 0.25
LOOKUP_WAIT: Final = 5e-3
"""The wait for summaries of a read that indexes serve without them, though less well."""
PATIENT_WAIT: Final = 10.0
"""The wait of `explain` and `--plan fanout`, which are of little use without summaries."""

INLINE_SECONDS: Final = 0.02
"""How long a rewriting may hold up the event loop before it moves to a thread."""
INLINE_BYTES: Final = 32 * 2**10
"""A larger command is read in a thread from the start."""

_BROAD: Final = frozenset({"$exists", "$type"})
_BY_ID: Final = {"key": {"_id": 1}}

if _threshold := os.environ.get("MONGOREASON_TEST_THRESHOLD"):
    # The differential tests draw small collections, and must still meet every plan.
    WORTH_SAMPLING = WORTH_PRUNING = FEW_DOCUMENTS = WORTH_MERGING = SHORT_READ = int(_threshold)

T = TypeVar("T")


def read_seconds(documents: int, cost: float, *, indexed: bool = False) -> float:
    return documents * ((FETCH if indexed else SCAN) + cost * PATH_TEST)


def fan_out_seconds(branches: Sequence[float]) -> float:
    return max(*branches, sum(branches) / PARALLEL_BRANCHES) + BRANCH * len(branches)


def packed(items: Sequence[T], seconds: Callable[[T], float]) -> list[list[T]]:
    """In groups of about equal time, enough to keep MongoDB's cores busy however the estimates err."""
    groups: list[list[T]] = [[] for _ in range(min(len(items), PARALLEL_BRANCHES + 1))]
    totals = [0.0] * len(groups)
    for item in sorted(items, key=seconds, reverse=True):
        least = totals.index(min(totals))
        groups[least].append(item)
        totals[least] += seconds(item) + UNION
    return groups


def worthwhile_wait(documents: int) -> float:
    return min(LONGEST_WAIT, WAIT_SHARE * documents * SCAN)


def is_served(conditions: Sequence[Mapping[str, Any]], indexes: Sequence[Index]) -> bool:
    """Whether an index probably narrows one of these plain conditions, so that MongoDB will not scan."""

    def served(key: str, test: Any) -> bool:
        if key in ("$or", "$and") and isinstance(test, list):
            branches = (isinstance(branch, Mapping) and is_served([branch], indexes) for branch in test)
            return (all if key == "$or" else any)(branches)
        if key.startswith("$"):
            return key == "$text"
        operators = [name for name in test if name.startswith("$")] if isinstance(test, Mapping) else []
        return any(name not in _BROAD and serves([_BY_ID, *indexes], key, name) for name in operators or ["$eq"])

    return any(served(key, test) for condition in conditions for key, test in condition.items())


def is_quick(
    conditions: Sequence[Mapping[str, Any]],
    last: SummarySnapshot | None,
    estimates: Estimates | None,
    most_fetched: float,
) -> bool:
    """Whether plain conditions alone make a read so quick that asking for summaries would only slow it down."""
    indexes = last.indexes if last else ()
    if not is_served(conditions, indexes):
        return False
    if estimates is None:
        return True
    if most_fetched == math.inf:
        return not scan_is_quicker(conditions, indexes, estimates)
    return any(found is not None and found <= most_fetched for found in _fetched(conditions, indexes, estimates))


def scan_is_quicker(conditions: Sequence[Mapping[str, Any]], indexes: Sequence[Index], estimates: Estimates) -> bool:
    """Whether indexes serve some of these plain conditions, and each passes too many documents to be worth it."""
    documents, found = estimates.root.count or 0, list(_fetched(conditions, indexes, estimates))
    if documents < WORTH_SAMPLING or not found or any(len(index["key"]) > 1 for index in indexes):
        return False
    return all(each is not None and each > 2 * INDEXED_SHARE * documents for each in found)


def _fetched(
    conditions: Sequence[Mapping[str, Any]], indexes: Sequence[Index], estimates: Estimates
) -> Iterator[float | None]:
    """About how many documents an index finds, for each condition that one serves. None is "cannot say"."""
    for condition in conditions:
        for key, test in condition.items():
            operators = test if has_operators(test) else {"$eq": test}
            if key == "_id" and ("$eq" in operators or isinstance(operators.get("$in"), list)):
                yield 1.0 if "$eq" in operators else len(operators["$in"])
            elif is_served([{key: test}], indexes):
                yield None if key.startswith("$") else estimates.passing(key, operators)


def is_sorted_by_index(sort: Mapping[str, Any], indexes: Sequence[Index]) -> bool:
    return bool(sort) and serves([_BY_ID, *indexes], next(iter(sort)), SORT)
