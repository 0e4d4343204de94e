"""A transfer reaches both accounts or neither, at the end and in every audit."""

from collections import Counter

from tests.histories.checker.documents import check_logs, compare_count, compare_final, compare_rows
from tests.histories.history import Anomaly


def check(history):
    yield from compare_final(history, but=("n", "log"))
    transfers = history.named("transfer")
    amounts = {transfer.token: transfer.arguments["amounts"] for transfer in transfers}
    yield from check_logs(history.final, transfers, amounts)
    yield from _check_balances(list(history.final.values()), amounts, None)
    for operation in history.operations:
        if not operation.done:
            continue
        if operation.name == "transfer":
            yield from compare_count(operation.result, 2, operation)
        elif operation.name == "total":
            yield from compare_count(operation.result, [(len(history.initial), 0)], operation)
        else:
            yield from compare_rows([facts["_id"] for facts in operation.result], list(history.initial), operation)
            yield from _check_balances(operation.result, amounts, operation)


def _check_balances(accounts, amounts, audit):
    halves = Counter(token for facts in accounts for token in facts["log"])
    if torn := [token for token, times in halves.items() if times != 2]:
        yield Anomaly("torn transaction", f"{torn}", audit)
    for facts in accounts:
        expected = sum(amounts.get(token, {}).get(facts["_id"], 0) for token in facts["log"])
        if facts.get("n") != expected:
            yield Anomaly("wrong document", f"{facts} should have a balance of {expected}", audit)
