"""Each job is claimed once, and no claim or peek passes over a job that was open for as long as it ran."""

import math

from tests.histories.checker.documents import compare_facts, matches
from tests.histories.history import Anomaly


def check(history):
    jobs, added = dict(history.initial), {}
    for addition in history.named("add"):
        for job in addition.arguments["jobs"]:
            jobs[job["_id"]], added[job["_id"]] = job, addition
    claims = {}
    yield from _attribute_claims(history, jobs, added, claims)
    open_during = {
        identity: (
            added[identity].settled if identity in added else -math.inf,
            claims[identity].start if identity in claims else math.inf,
        )
        for identity in jobs
    }
    for operation in history.named("claim", "peek"):
        if not operation.done:
            continue
        found, filter, sort = operation.result, operation.arguments["filter"], operation.arguments["sort"]
        job = found and jobs.get(found["_id"])
        if found and not (job and matches(job, filter)):
            yield Anomaly("unexpected", f"{found}", operation)
            continue
        if found:
            yield from compare_facts(found, job, operation)
            if job["_id"] in claims and claims[job["_id"]].settled < operation.start:
                yield Anomaly("stale read", f"{job['_id']} was taken by {claims[job['_id']]}", operation)
        if operation.may_skip and operation.name == "claim":
            continue
        waiting = (jobs[each] for each, (a, b) in open_during.items() if a < operation.start and operation.end < b)
        if passed := [each["_id"] for each in waiting if _precedes(each, job, sort) and matches(each, filter)]:
            yield Anomaly("missed", f"it gave {job and job['_id']} while {passed} were open", operation)


def _precedes(job, other, sort):
    return not other or any(job[key] < other[key] if way > 0 else job[key] > other[key] for key, way in sort.items())


def _attribute_claims(history, jobs, added, claims):
    """Fills `claims` with the operation that took each job, and holds that against what is stored."""
    by_token = {claim.token: claim for claim in history.named("claim")}
    for claim in by_token.values():
        if claim.done and claim.result and claims.setdefault(claim.result["_id"], claim) is not claim:
            yield Anomaly("claimed twice", f"{claim.result['_id']}, also by {claims[claim.result['_id']]}", claim)
    unsure_removals = [claim for claim in by_token.values() if claim.uncertain and claim.arguments["remove"]]
    vanished, used = [], set()
    for identity, job in jobs.items():
        stored, claim = history.final.get(identity), claims.get(identity)
        if not stored:
            if claim and not claim.arguments["remove"]:
                yield Anomaly("lost write", f"{identity} is gone", claim)
            elif not claim and (identity not in added or added[identity].done):
                vanished.append(identity)
            continue
        if not claim and stored["log"] and (unsure := by_token.get(stored["log"][0])) and unsure.uncertain:
            claim = claims[identity] = unsure
            if claim.token in used:
                yield Anomaly("applied twice", f"it also took {identity}", claim)
            used.add(claim.token)
        expected = job | {"state": "taken", "log": [claim.token]} if claim else job
        if stored["log"] != expected["log"]:
            yield Anomaly("lost write" if claim else "stray write", f"{identity} has {stored['log']}", claim)
        else:
            yield from compare_facts(stored, expected, claim)
    if len(vanished) > len(unsure_removals):
        yield Anomaly("stray write", f"{vanished} are gone, and no reply had them")
    if unsure_removals:
        claims.update(dict.fromkeys(vanished, min(unsure_removals, key=lambda claim: claim.start)))
    if strangers := history.final.keys() - jobs.keys():
        yield Anomaly("unexpected", f"{strangers} are stored")
