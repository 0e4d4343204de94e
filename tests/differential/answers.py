"""When two answers are the same. The order of keys never counts, and that of documents only where it is promised."""

from dataclasses import dataclass

from bson import Decimal128, MaxKey, MinKey, ObjectId

from tests.differential import refusals

_BOXED = [{"": MinKey()}, {"": MaxKey()}]
"""How a `$lookup` of MongoDB 8.0 returns these two, if it runs in the slot-based engine."""
GENERATED = "a generated _id"


class Difference(Exception):
    def __init__(self, kind, ours="", expected=""):
        super().__init__(f"{kind}\n  ours:     {ours}\n  expected: {expected}")
        self.kind = kind


class Refusal(Exception):
    """Allowed, but counted."""


def check_refusal(error):
    """Raises if the proxy has declined to answer: `Refusal` if the manual says that it may, else `Difference`."""
    if error.get("code") not in refusals.CODES:
        return
    if refusals.is_documented(error["errmsg"]):
        raise Refusal(error["errmsg"])
    raise Difference("a refusal that tests/differential/refusals.py does not list", error["errmsg"], "an answer")


def is_generated(value):
    """The ObjectIds that tests write are older than MongoDB."""
    return isinstance(value, ObjectId) and value.generation_time.year > 2008


def is_unordered(key):
    """Arrays under these keys have no promised order."""
    return key.startswith("bag") or key in ("user", "label", "amount", "push")


def canonical(value, loose=False, fold=False, unordered=False):
    """Text that is equal for equal values of equal type.

    A group or a set keeps any one of several equal members. `loose` allows for that, and for rounding in sums, and
    `fold` for a collation that ignores case.
    """
    if isinstance(value, dict):
        if value in _BOXED:
            return repr(value[""])
        pairs = (f"{key}: {canonical(value[key], loose, fold, is_unordered(key))}" for key in sorted(value))
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list):
        members = [canonical(member, loose, fold) for member in value]
        return f"[{', '.join(sorted(members) if unordered else members)}]"
    if isinstance(value, str):
        return repr(value.lower() if fold else value)
    if isinstance(value, int | float | Decimal128) and not isinstance(value, bool):
        if loose:
            return f"{float(str(value) if isinstance(value, Decimal128) else value) + 0.0:.9g}"
        return repr(value) if type(value) in (int, float) else f"{type(value).__name__}({str(value)})"  # noqa: RUF010
    return GENERATED if is_generated(value) else repr(value)


@dataclass
class Read:
    command: dict
    order: str = "any"
    """"exact"; "any"; or "ties", for a sort or a limit that leaves MongoDB a choice. That needs `_id`s."""
    loose: bool = False
    fails_on_data: bool = False
    """Whichever document comes first decides the error, so any error will do."""

    @property
    def name(self):
        return next(iter(self.command))


def check_failure(ours, expected, any_code=False):
    """Whether both failed alike."""
    if ours["ok"] and expected["ok"]:
        return False
    if not ours["ok"] and ours.get("code") != expected.get("code"):
        check_refusal(ours)
    if ours["ok"] or expected["ok"] or not (any_code or ours.get("code") == expected.get("code")):
        kind = "no error" if ours["ok"] else "an error" if expected["ok"] else "another error"
        raise Difference(kind, _gist(ours), _gist(expected))
    return True


def _gist(reply):
    return {key: reply[key] for key in ("code", "errmsg", "documents", "n", "values", "value") if key in reply}


def check_read(read, ours, reference, fold=False):
    """Compares our reply with what `reference(command)` gives. Returns "failed", "empty" or "answered"."""
    expected = reference(read.command)
    if read.order == "ties" and ours["ok"] != expected["ok"] and read.fails_on_data:
        return "failed"
    if check_failure(ours, expected, read.fails_on_data):
        return "failed"
    if read.name == "count":
        if ours["n"] != expected["n"]:
            raise Difference("another count", ours["n"], expected["n"])
        return "answered" if expected["n"] else "empty"

    def texts(reply):
        found = reply["values" if read.name == "distinct" else "documents"]
        return [canonical(each, read.loose, fold and read.loose) for each in found]

    found, wanted = texts(ours), texts(expected)
    if read.order == "any":
        found, wanted = sorted(found), sorted(wanted)
    if found != wanted and not (read.order == "ties" and _fits_ties(read, found, wanted, reference, texts)):
        if sorted(found) == sorted(wanted):
            raise Difference("another order", found, wanted)
        only = ([each for each in one if each not in other] for one, other in ((found, wanted), (wanted, found)))
        raise Difference("another answer", *(f"{len(every)} in all, only here: {', '.join(some)}"
                                             for every, some in zip((found, wanted), only, strict=True)))  # fmt: skip
    size = read.command.get("cursor", read.command).get("batchSize")
    if size is not None and ours["batches"][0] > size:
        raise Difference("too large a batch", ours["batches"], size)
    return "answered" if wanted else "empty"


def _fits_ties(read, found, wanted, reference, texts):
    """Two whole sorts that break ties in opposite ways hold the same documents just at the ends of a run of ties."""
    replies = [reference(_whole(read.command, direction)) for direction in (1, -1)]
    if not all(reply["ok"] for reply in replies):
        return read.fails_on_data
    runs, unpaired, run = {}, set(), 0
    for one, other in zip(*map(texts, replies), strict=True):
        runs[one] = run
        unpaired ^= {one}
        unpaired ^= {other}
        run += not unpaired
    return len(set(found)) == len(found) and list(map(runs.get, found)) == [runs[each] for each in wanted]


def _whole(command, direction):
    if "find" in command:
        kept = {key: value for key, value in command.items() if key not in ("skip", "limit", "singleBatch")}
        return kept | {"sort": command.get("sort", {}) | {"_id": direction}}
    stages = [stage for stage in command["pipeline"] if stage.keys().isdisjoint({"$skip", "$limit"})]
    stages = [{"$sort": stage["$sort"] | {"_id": direction}} if "$sort" in stage else stage for stage in stages]
    return command | {"pipeline": stages}
