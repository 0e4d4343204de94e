"""What the clients do. `checker` has a module of the same name for each."""

from tests.histories.workloads.batches import Batches
from tests.histories.workloads.browsing import Browsing
from tests.histories.workloads.counters import Counters
from tests.histories.workloads.jobs import Jobs
from tests.histories.workloads.transfers import Transfers
from tests.histories.workloads.upserts import Upserts

WORKLOADS = {
    "browsing": Browsing,
    "jobs": Jobs,
    "counters": Counters,
    "upserts": Upserts,
    "batches": Batches,
    "transfers": Transfers,
}
