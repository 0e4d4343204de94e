"""The help desk: tickets whose keys changed type as well as name, and what its application asks of them."""

import itertools
from collections.abc import Iterator
from datetime import datetime, timedelta
from random import Random

from bson import ObjectId
from pymongo import UpdateOne
from pymongo.collection import Collection

from benchmarks.against_twin import Action

MOVES = """\
ref => number
org => tenant
{created: $t} => {createdAt: toDate($t)}
  back {createdAt: $d} => {created: formatDate($d, "%Y-%m-%dT%H:%M:%S.%LZ")}
{state: "OPEN"} => {status: "open"}
{state: "HELD"} => {status: "held"}
{state: "DONE"} => {status: "closed"}
{assignee: $a} => {ownerId: toObjectId($a)}
  back {ownerId: $o} => {assignee: toString($o)}
within comments: text => body
{tag: $t} => {tags: [$t]}
{} => {priority: 3}
"""
INDEXES = [["tenant", "createdAt"], ["tenant", "status", "createdAt"], ["ownerId"], ["tags"], ["createdAt"], ["number"]]

_OPENING = datetime(2005, 1, 1)
_PAUSE = timedelta(minutes=9)
_STATUSES = ["open"] * 2 + ["held"] + ["closed"] * 7
_OLD_STATUSES = {"open": "OPEN", "held": "HELD", "closed": "DONE"}
_USUAL_PRIORITY = 3
_PAGE, _BULK, _NEW_IN_BULK = 20, 200, 50


def ticket_id(number: int) -> ObjectId:
    return ObjectId(f"61{number:022x}")


def user_id(number: int) -> ObjectId:
    return ObjectId(f"5f{number:022x}")


def old_form(ticket: dict) -> dict:
    """What the old release had no way to say stays as it is: a second tag, and an unusual priority."""
    tags = {"tag": ticket["tags"][0]} if len(ticket["tags"]) == 1 else {"tags": ticket["tags"]}
    priority = {} if ticket["priority"] == _USUAL_PRIORITY else {"priority": ticket["priority"]}
    return {
        "_id": ticket["_id"],
        "ref": ticket["number"],
        "org": ticket["tenant"],
        "created": f"{ticket['createdAt'].isoformat(timespec='milliseconds')}Z",
        "state": _OLD_STATUSES[ticket["status"]],
        "assignee": str(ticket["ownerId"]),
        "subject": ticket["subject"],
        "comments": [{"by": each["by"], "text": each["body"]} for each in ticket["comments"]],
        **tags,
        **priority,
    }


def in_any_order(answer: object) -> object:
    """For an answer whose order MongoDB does not promise. A user's joined tickets have none either."""
    if not isinstance(answer, list):
        return answer
    if not all(isinstance(row, dict) for row in answer):
        return sorted(answer)
    return {"rows": len(answer)} | {row["_id"]: row | {"tickets": in_any_order(row.get("tickets"))} for row in answer}


class Desk:
    """From 100,000 tickets on it has 200 tenants, 10,000 owners and 5,000 tags. A smaller one has fewer of each."""

    def __init__(self, size: int) -> None:
        self.size, scale = size, min(1, size / 100_000)
        self._tenants, self._owners, self._tags = (max(10, round(full * scale)) for full in (200, 10_000, 5_000))
        self._export = min(20_000, size // 5)

    def users(self) -> Iterator[dict]:
        return ({"_id": user_id(number), "name": f"user {number}"} for number in range(self._owners))

    def tickets(self) -> Iterator[tuple[bool, dict]]:
        """Each ticket in its current form, after whether the old release stored it. The two kinds are interleaved."""
        random = Random(0)
        texts = [random.randbytes(40).hex() for _ in range(10_000)]
        for number in range(self.size):
            old = random.random() < 0.5
            tags = random.sample(range(self._tags), 1 if old else random.randint(1, 2))
            comments = [
                {"by": random.randrange(1000), "body": random.choice(texts)} for _ in range(random.randint(1, 4))
            ]
            ticket = {
                "_id": ticket_id(number),
                "number": number,
                "tenant": self._tenant(random),
                "createdAt": _OPENING + number * _PAUSE,
                "status": random.choice(_STATUSES),
                "ownerId": user_id(random.randrange(self._owners)),
                "subject": random.choice(texts)[:40],
                "comments": comments,
                "tags": [f"tag{tag}" for tag in tags],
                "priority": _USUAL_PRIORITY if old else random.randint(1, 5),
            }
            yield old, ticket

    def _tenant(self, random: Random) -> str:
        return f"tenant{random.randrange(self._tenants)}"

    def reads(self, random: Random) -> dict[str, tuple[Action, bool]]:
        """Each read with fresh constants, and whether its order is promised."""
        number, tenant = random.randrange(self.size), {"tenant": self._tenant(random)}
        day, first = _OPENING + number * _PAUSE, random.randrange(self.size - self._export)
        owners = [user_id(each) for each in random.sample(range(self._owners), 10)]
        by_status = [{"$match": tenant}, {"$group": {"_id": "$status", "tickets counted": {"$sum": 1}}}]
        join = {"from": "tickets", "localField": "_id", "foreignField": "ownerId", "as": "tickets"}
        from_users = [{"$match": {"_id": {"$in": owners}}}, {"$lookup": join}]

        def every(filter: dict) -> tuple[Action, bool]:
            return lambda tickets: list(tickets.find(filter)), False

        def page(filter: dict, skip: int = 0) -> tuple[Action, bool]:
            return lambda tickets: list(tickets.find(filter).sort("createdAt", -1).skip(skip).limit(_PAGE)), True

        return {
            "by _id": (lambda tickets: tickets.find_one({"_id": ticket_id(number)}), True),
            "by number": (lambda tickets: tickets.find_one({"number": number}), True),
            "by owner": every({"ownerId": owners[0]}),
            "by tag": every({"tags": f"tag{random.randrange(self._tags)}"}),
            "a tenant's latest 20": page(tenant),
            "a tenant's latest 20 open": page(tenant | {"status": "open"}),
            "a tenant's tenth page": page(tenant, 9 * _PAGE),
            "the latest 20": page({}),
            "one day": every({"createdAt": {"$gte": day, "$lt": day + timedelta(days=1)}}),
            "a tenant's count of one status": (lambda t: t.count_documents(tenant | {"status": "open"}), True),
            "a tenant's counts by status": (lambda tickets: list(tickets.aggregate(by_status)), False),
            "a tenant's distinct tags": (lambda tickets: tickets.distinct("tags", tenant), False),
            "$lookup from 10 users": (lambda tickets: list(tickets.database.users.aggregate(from_users)), False),
            "an export": every({"_id": {"$gte": ticket_id(first), "$lt": ticket_id(first + self._export)}}),
        }

    def writes(self, random: Random) -> dict[str, Iterator[Action]]:
        """A write makes its tickets current, so no constant is used twice, and the widest writes come last."""
        numbers, new_numbers = iter(random.sample(range(self.size), self.size)), itertools.count(self.size)
        tenants = [f"tenant{each}" for each in random.sample(range(self._tenants), self._tenants)]
        owners = [user_id(each) for each in random.sample(range(self._owners), self._owners)]

        def bulks() -> Iterator[Action]:
            for _ in range(max(5, self.size // 20 // _BULK)):
                known = itertools.islice(numbers, _BULK - _NEW_IN_BULK)
                yield _upsert_all([*known, *itertools.islice(new_numbers, _NEW_IN_BULK)])

        return {
            "push a comment by _id": map(_comment, numbers),
            "claim a tenant's oldest open": map(_claim, itertools.cycle(tenants)),
            "updateMany by owner": (_escalate({"ownerId": owner}) for owner in owners),
            "a bulk of 200 upserts": bulks(),
            "updateMany by tenant": (_escalate({"tenant": tenant}) for tenant in tenants),
        }


def _comment(number: int) -> Action:
    change = {"$push": {"comments": {"by": 0, "body": "Looking into it."}}}
    return lambda tickets: tickets.update_one({"_id": ticket_id(number)}, change).modified_count


def _claim(tenant: str) -> Action:
    filter, change = {"tenant": tenant, "status": "open"}, {"$set": {"status": "held"}}
    return lambda tickets: tickets.find_one_and_update(filter, change, sort=[("createdAt", 1)])


def _escalate(filter: dict) -> Action:
    return lambda tickets: tickets.update_many(filter, {"$inc": {"priority": 1}}).modified_count


def _upsert_all(numbers: list[int]) -> Action:
    def upsert(number: int) -> UpdateOne:
        new = {"_id": ticket_id(number), "tenant": "imported", "createdAt": _OPENING + number * _PAUSE}
        new |= {"status": "open", "priority": _USUAL_PRIORITY}
        return UpdateOne({"number": number}, {"$set": {"subject": "Imported"}, "$setOnInsert": new}, upsert=True)

    statements = list(map(upsert, numbers))

    def write(tickets: Collection) -> object:
        result = tickets.bulk_write(statements)
        return result.matched_count, result.modified_count, result.upserted_count

    return write
