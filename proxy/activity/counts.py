"""The counts of each move, for `status` and Prometheus."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Final

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from rewriting.language.move_syntax import Move
from rewriting.moves.firing import CONFLICT, FIRES

log = logging.getLogger(__name__)

Outcomes = Sequence[Sequence[str]]
"""For each move of a collection, what it does to one document."""

STREAM: Final = "change stream"
PROXY: Final = "proxy"
"""Without a change stream, only the writes through this process are counted."""


@dataclass(slots=True)
class _Counts:
    old_forms: int = 0
    last_old_form: datetime | None = None
    made_current: int = 0
    conflicts: int = 0


class MoveCounts:
    def __init__(self) -> None:
        # By heading and text, so that a move keeps its counts when the rules are read again.
        self._counts: defaultdict[tuple[str, str], _Counts] = defaultdict(_Counts)

    def add(self, namespace: str, moves: Sequence[Move], before: Outcomes, after: Outcomes, at: datetime) -> None:
        """One document's write. An empty `before` or `after` stands for a document that is new or current."""
        for number, move in enumerate(moves):
            was, now = before[number] if before else (), after[number] if after else ()
            counts = self._counts[move.scope, move.text]
            if FIRES in now:
                counts.old_forms, counts.last_old_form = counts.old_forms + 1, at
            counts.made_current += FIRES in was and FIRES not in now and CONFLICT not in now
            if CONFLICT in now or CONFLICT in was:
                counts.conflicts += 1
                if counts.conflicts == 1:
                    details = {"namespace": namespace, "move": move.text, "at": str(move.position)}
                    mend = (
                        f"`mongoreason migrate {namespace}` lists such documents, and --resolve settles them. If an "
                        "older release still writes, its changes are hidden: serve with --store and its version"
                    )
                    log.warning("a move met its first conflict", extra=details | {"mend": mend})

    def status(self, moves: Sequence[Move], source: str) -> list[dict[str, Any]]:
        return [
            {
                "move": move.text,
                "at": str(move.position),
                "collections": move.scope,
                "countedBy": source,
                "oldFormsWritten": counts.old_forms,
                "lastOldForm": counts.last_old_form,
                "madeCurrent": counts.made_current,
                "conflicts": counts.conflicts,
            }
            for move in moves
            for counts in [self._counts[move.scope, move.text]]
        ]

    def metrics(self, moves: Sequence[Move], source: str) -> Iterator[Metric]:
        labels = ["collections", "move", "counted_by"]
        old = CounterMetricFamily("mongoreason_move_old_forms", "Writes that left an old form", labels=labels)
        current = CounterMetricFamily("mongoreason_move_made_current", "Documents made current", labels=labels)
        conflicts = CounterMetricFamily("mongoreason_move_conflicts", "Writes that met a conflict", labels=labels)
        last = GaugeMetricFamily("mongoreason_move_last_old_form_seconds", "When, or 0 if never", labels=labels)
        for key in dict.fromkeys((move.scope, move.text) for move in moves):
            counts, values = self._counts[key], [*key, source]
            old.add_metric(values, counts.old_forms)
            current.add_metric(values, counts.made_current)
            conflicts.add_metric(values, counts.conflicts)
            last.add_metric(values, counts.last_old_form.timestamp() if counts.last_old_form else 0)
        yield from (old, current, conflicts, last)
