"""Which kinds of plan a proxy has run, by its `status`."""

from collections import Counter
from contextlib import contextmanager


def plan_counts(client):
    return Counter(client.admin.command("mongoreason", "status")["plans"])


@contextmanager
def plans_run(client):
    """A counter that ends up with the plans that ran within the block."""
    before, run = plan_counts(client), Counter()
    yield run
    run.update(plan_counts(client) - before)
