"""Judges a history. It knows facts and times only: no driver, no stored form and nothing of the product.

It asks what MongoDB gives outside a transaction: each write of one document is atomic, and a command meets every
document that matches for as long as the command runs, once. It does not ask for a snapshot.
"""

from tests.histories.checker import batches, browsing, counters, jobs, transfers, upserts
from tests.histories.history import Anomaly, Outcome

_CHECKS = {
    "browsing": browsing.check,
    "jobs": jobs.check,
    "counters": counters.check,
    "upserts": upserts.check,
    "batches": batches.check,
    "transfers": transfers.check,
}


def check(workload, history):
    return [*_errors(history), *_CHECKS[workload](history)]


def _errors(history):
    for operation in history.operations:
        excused = any(began <= operation.end for began in history.faults)
        if operation.outcome is Outcome.FAILED or (operation.outcome is Outcome.INTERRUPTED and not excused):
            yield Anomaly("error", operation.result, operation)
