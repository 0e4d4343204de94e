"""What the clients record and the checker reads. Documents appear in it as facts."""

import math
from dataclasses import dataclass, field
from enum import Enum


class Outcome(Enum):
    DONE = "done"
    REJECTED = "rejected"
    """It certainly had no effect, for a reason that the twin has too, such as a conflict of transactions."""
    INTERRUPTED = "interrupted"
    """The connection or the primary was lost. It may have taken effect, wholly or in part, or may still."""
    FAILED = "failed"
    """Any other error."""


@dataclass
class Operation:
    token: int
    """Unique. A write appends it to the `log` of each document that it changes."""
    name: str
    arguments: dict
    start: float
    end: float
    outcome: Outcome = Outcome.DONE
    result: object = None
    """The answer, or the text of the error."""
    may_skip: bool = False
    """Whether, if it is a write, it may pass over a document that matches. Its reply must still say what it did."""

    @property
    def done(self):
        return self.outcome is Outcome.DONE

    @property
    def uncertain(self):
        return self.outcome in (Outcome.INTERRUPTED, Outcome.FAILED)

    @property
    def settled(self):
        """The time after which it can have no further effect."""
        return math.inf if self.uncertain else self.end

    def __str__(self):
        return f"#{self.token} {self.name} {self.arguments} [{self.start:.4f}, {self.end:.4f}] {self.outcome.value}"


@dataclass
class History:
    initial: dict[object, dict]
    """The documents at the start, by `_id`."""
    operations: list[Operation] = field(default_factory=list)
    final: dict[object, dict] = field(default_factory=dict)
    """The documents that are stored at the end."""
    faults: list[float] = field(default_factory=list)
    """When each election or kill began."""
    unique: bool = False

    def named(self, *names):
        return [operation for operation in self.operations if operation.name in names]


@dataclass(frozen=True)
class Anomaly:
    kind: str
    detail: str
    operation: Operation | None = None

    def __str__(self):
        return f"{self.kind}: {self.detail[:500]}" + (f"\n      in {self.operation}"[:600] if self.operation else "")
