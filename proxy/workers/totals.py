"""Adding up the workers' `status` replies and metrics."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Final

from prometheus_client.core import Metric

from proxy.activity.counts import STREAM
from proxy.base.metrics import SUMMARY_STATES

_SHARED_COUNTERS: Final = frozenset(
    {"upstreamChanges", "replacedWorkers", "mongoreason_upstream_changes_total", "mongoreason_replaced_workers_total"}
)
"""Every worker reports the supervisor's value of these, so they must not be added up."""
_GREATEST: Final = frozenset(
    {"python_info", "process_max_fds", "mongoreason_summary_lag_seconds", "mongoreason_summaries", *_SHARED_COUNTERS}
    | {"mongoreason_move_last_old_form_seconds"}
)

_Series = tuple[str, tuple[tuple[str, str], ...]]


def total_status(statuses: Mapping[int, Mapping[str, Any]]) -> dict[str, Any]:
    """The first worker's status, with the counts of all. Each summary is shown in its most advanced state."""
    total = dict(next(iter(statuses.values())))
    for group in ("cursors", "counters"):
        values = {name: [each[group][name] for each in statuses.values()] for name in total[group]}
        total[group] = {name: (max if name in _SHARED_COUNTERS else sum)(own) for name, own in values.items()}
    total["plans"] = dict(sum((Counter(each["plans"]) for each in statuses.values()), Counter[str]()))
    summaries: dict[str, list[Mapping[str, Any]]] = {}
    for entry in (entry for status in statuses.values() for entry in status["summaries"]):
        summaries.setdefault(entry["namespace"], []).append(entry)
    total["summaries"] = [_total_summary(entries) for _, entries in sorted(summaries.items())]
    total["moves"] = [
        _total_move(each) for each in zip(*(status["moves"] for status in statuses.values()), strict=False)
    ]
    total["versions"] = _total_versions([entry for status in statuses.values() for entry in status["versions"]])
    total["workers"] = [worker for _, status in sorted(statuses.items()) for worker in status["workers"]]
    return total


def _total_move(entries: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Every worker reads the same change stream, but without one each counts its own writes."""
    add = max if entries[0]["countedBy"] == STREAM else sum
    counts = {name: add([each[name] for each in entries]) for name in ("oldFormsWritten", "madeCurrent", "conflicts")}
    return {
        **entries[0],
        **counts,
        "lastOldForm": max(filter(None, (each["lastOldForm"] for each in entries)), default=None),
    }


def _total_versions(entries: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    totals: dict[int, dict[str, Any]] = {}
    for entry in sorted(entries, key=lambda entry: (entry["version"], entry["lastUsed"])):
        others = totals.get(entry["version"], {"connections": 0})["connections"]
        totals[entry["version"]] = {**entry, "connections": others + entry["connections"]}
    return list(totals.values())


def _total_summary(entries: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    furthest = min(entries, key=lambda entry: SUMMARY_STATES.index(entry["state"]))
    return {**furthest, "scans": sum(entry["scans"] for entry in entries)}


class MetricTotals:
    """Sums the metrics of processes. A dead one's last counts stay in, since Prometheus takes a fall for a restart."""

    def __init__(self) -> None:
        self._counted: dict[int, Counter[_Series]] = {}
        self._of_ended: Counter[_Series] = Counter()

    def retire(self, process: int) -> None:
        self._of_ended.update(self._counted.pop(process, {}))

    def total(self, by_process: Mapping[int, Iterable[Metric]]) -> list[Metric]:
        families: dict[str, Metric] = {}
        values: dict[str, dict[_Series, float]] = {}
        for process, metrics in by_process.items():
            counted: dict[_Series, Any] = {}
            for family in metrics:
                families.setdefault(family.name, Metric(family.name, family.documentation, family.type))
                own = values.setdefault(family.name, {})
                for name, labels, value, *_ in family.samples:
                    series = name, tuple(labels.items())
                    if name.endswith("_created") or name == "process_start_time_seconds":
                        own[series] = min(own.get(series, value), value)
                    elif name in _GREATEST or labels.get("counted_by") == STREAM:
                        own[series] = max(own.get(series, value), value)
                    else:
                        own[series] = own.get(series, 0) + value
                        if family.type in ("counter", "histogram"):
                            counted[series] = value
            self._counted[process] = Counter(counted)
        silent = [self._of_ended, *(each for process, each in self._counted.items() if process not in by_process)]
        for family_name, own in values.items():
            for series, value in own.items():
                families[family_name].add_sample(
                    series[0], dict(series[1]), value + sum(each[series] for each in silent)
                )
        return list(families.values())
